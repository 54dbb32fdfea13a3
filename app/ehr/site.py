"""Adds the FHIR and CDS Hooks routes to the app."""

from fastapi import FastAPI


def install_ehr(app: FastAPI) -> None:
    pass
