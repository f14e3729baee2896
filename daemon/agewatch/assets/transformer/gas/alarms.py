"""Alarms on gas: a warning at status 2, and critical at 3. Their words hold no value, since new words are an event."""

from functools import partial

from agewatch.assets.rule import CLEARED, Rule, Values, graded
from agewatch.assets.transformer.gas.findings import NAMES, SOURCES


def _flagged(key: str, status: Values) -> dict[str, dict[str, int]]:
    """Return, for each source that counts, the status of the gases that it lists under a key."""
    parts = {source: status["gas"][source] for source in SOURCES} if status.get("gas") else {}
    return {source: part[key] for source, part in parts.items() if part and part["counts"] and part[key]}


def _level(key: str, status: Values) -> int:
    return max((max(gases.values()) - 1 for gases in _flagged(key, status).values()), default=CLEARED)


def _wording(key: str, status: Values) -> str:
    sentences = [
        f"The {source} finds {key} gas: {', '.join(NAMES[gas] for gas in NAMES if gas in gases)}."
        for source, gases in _flagged(key, status).items()
    ]
    return " ".join(sentences) or f"No gas is {key}."


LEVEL = graded("gas_level", partial(_wording, "high"), partial(_level, "high"))
RISE = graded("gas_rise", partial(_wording, "rising"), partial(_level, "rising"))
RULES: tuple[Rule, ...] = (LEVEL, RISE)
