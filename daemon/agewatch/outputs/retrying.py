"""How long an HTTP server asks us to stay away."""


def retry_after_s(header: str | None) -> float:
    """Return the seconds of a `Retry-After` header; 0 if it is missing or gives a date."""
    asked = (header or "").strip()
    return float(asked) if asked.isascii() and asked.isdigit() else 0.0
