"""FHIR and CDS Hooks."""
