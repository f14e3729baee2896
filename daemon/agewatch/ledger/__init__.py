"""From stored readings to results: filing what has arrived, and folding it through the models."""

import gc


def collect_seldom() -> None:
    """Make the process collect garbage less often. Folding makes many short-lived tuples and hardly any cycles."""
    gc.set_threshold(20_000)
