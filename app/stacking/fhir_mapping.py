"""The part of a definition that says where in a FHIR chart each covariate is found."""

from app.stacking.fields import Document


class FhirMapping(Document):
    """Where one covariate is found."""

    def check(self, covariate_type: str, levels: tuple[str, ...], unit: str | None) -> None:
        """Raise ValueError if this mapping cannot give a value for such a covariate."""
