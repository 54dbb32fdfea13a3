"""Numbers as people read them, alike on a page, a card and a terminal."""


def risk_text(risk: float) -> str:
    """No risk is shown as impossible or as certain. In words, since cards are read as Markdown or HTML."""
    if risk < 0.0005:
        return "under 0.1%"
    return "over 99.9%" if risk >= 0.9995 else f"{risk:.1%}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
