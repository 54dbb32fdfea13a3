"""A CDS client's keys and tokens."""

import json
import time
import uuid

import jwt
from cryptography.hazmat.primitives.asymmetric import ec, rsa

ISSUER = "https://ehr.example/fhir"
PUBLIC_URL = "https://scores.example/registry"
SERVICE = "/cds-services/risk-sequence"
KEYS = {"ES384": ec.generate_private_key(ec.SECP384R1()), "RS384": rsa.generate_private_key(65537, 2048)}


def jwk(key, algorithm, **more):
    return jwt.get_algorithm_by_name(algorithm).to_jwk(key, as_dict=True) | {"kid": algorithm} | more


KEY_SETS = {ISSUER: {"keys": [jwk(key.public_key(), name) for name, key in KEYS.items()]}}


def signed(path=SERVICE, algorithm="ES384", key=None, header=None, **changes):
    """A sound token, but for `changes`. A claim changed to None is left out."""
    now = int(time.time())
    claims = {"iss": ISSUER, "aud": PUBLIC_URL + path, "iat": now, "exp": now + 900, "jti": str(uuid.uuid4())}
    claims = {name: value for name, value in (claims | changes).items() if value is not None}
    payload = json.dumps(claims).encode()
    return jwt.api_jws.encode(
        payload, key or KEYS.get(algorithm), algorithm, {"kid": algorithm} | (header or {})
    )


def bearer(token):
    return {"Authorization": f"Bearer {token}"}
