"""Adds the dashboard to the app."""

from fastapi import FastAPI


def install_dashboard(app: FastAPI) -> None:
    pass
