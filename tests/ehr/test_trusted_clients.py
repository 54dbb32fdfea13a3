import pytest
from cryptography.hazmat.primitives.asymmetric import ec, rsa

from app.ehr.client_jwts import TrustedClients
from app.errors import Invalid
from tests.ehr.clients import ISSUER, KEYS, PUBLIC_URL, SERVICE, jwk, signed

PUBLIC = jwk(KEYS["ES384"].public_key(), "ES384")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (None, "must be"),
        ([jwk(KEYS["ES384"], "ES384")], "public keys only"),
        ([{"kty": "oct", "kid": "a", "k": "c2VjcmV0"}], "public keys only"),
        ([PUBLIC, PUBLIC], "its own kid"),
        ([PUBLIC | {"x": "AAAA"}], "cannot be read"),
        ([PUBLIC | {"use": "enc"}], "has no key"),
        ([jwk(ec.generate_private_key(ec.SECP256R1()).public_key(), "ES256")], "has no key"),
        ([jwk(rsa.generate_private_key(65537, 1024).public_key(), "RS384")], "has no key"),
    ],
)
def test_a_key_set_that_is_unsafe_or_unusable_is_refused_with_the_settings(keys, message):
    with pytest.raises(Invalid, match=message):
        TrustedClients({ISSUER: {"keys": keys}})


def test_keys_for_other_algorithms_may_stand_in_a_key_set():
    other = jwk(ec.generate_private_key(ec.SECP256R1()).public_key(), "ES256")
    clients = TrustedClients({ISSUER: {"keys": [other, PUBLIC]}})
    assert clients.verify(signed(), PUBLIC_URL + SERVICE).issuer == ISSUER


def test_two_issuers_may_use_one_jti():
    clients = TrustedClients({name: {"keys": [PUBLIC]} for name in ("urn:a", "urn:b")})
    a, b = (clients.verify(signed(iss=name, jti="1"), PUBLIC_URL + SERVICE) for name in ("urn:a", "urn:b"))
    assert a.digest != b.digest
