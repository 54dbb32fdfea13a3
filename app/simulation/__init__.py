"""Worlds, simulated clinics and the paper's experiments."""
