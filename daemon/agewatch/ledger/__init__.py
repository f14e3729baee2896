"""From stored readings to results: filing what has arrived, and folding it through the models."""

import gc


def collect_seldom() -> None:
    """Set up a process of our own for folding, which makes many short-lived tuples and hardly any cycles."""
    gc.set_threshold(20_000)
