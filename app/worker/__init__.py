"""Runs the fit of a closing epoch."""
