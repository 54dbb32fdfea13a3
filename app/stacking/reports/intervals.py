"""Analytic 95% confidence intervals."""

import math

from app.stacking.reports.stored import Figure

Z = 1.959963984540054


def normal(value: float, error: float, floor: float = -math.inf, ceiling: float = math.inf) -> Figure:
    """Wald's interval from a standard error, kept within the values that are possible."""
    return Figure(value=value, low=max(value - Z * error, floor), high=min(value + Z * error, ceiling))


def proportion(events: float, rows: float) -> Figure:
    """Wilson's interval (JASA 1927), which keeps a width at no events and at all events."""
    rate = events / rows
    centre = (events + Z**2 / 2) / (rows + Z**2)
    half = Z * math.sqrt(rows * rate * (1 - rate) + Z**2 / 4) / (rows + Z**2)
    return Figure(value=rate, low=min(max(centre - half, 0), rate), high=max(min(centre + half, 1), rate))
