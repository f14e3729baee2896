"""Alarms on gas: a warning at status 2, and critical at 3. Their words hold no value, since new words are an event."""

from collections.abc import Callable
from datetime import UTC
from functools import partial

from agewatch.assets.rule import CLEARED, WARNING, Rule, Values, graded
from agewatch.assets.transformer.gas.findings import MONITOR, SOURCES
from agewatch.assets.transformer.gas.notes import NAMES
from agewatch_drivers.times import DAY_US, parse_time

# A yearly sample may come some months late.
_DUE_DAYS, _DUE_DAYS_IF_USUAL = 450, 820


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


def _problems(status: Values) -> str:
    part = status.get("gas") and status["gas"][MONITOR]
    return " ".join(part["problems"]) if part else ""


def _overdue(status: Values) -> str:
    """Judge against the asset's other readings, which make old gas results look current."""
    if not (status.get("gas") and status["as_of"]):
        return ""
    return overdue_at(status["gas"], parse_time(status["as_of"], UTC))


def overdue_at(gas: Values, time_us: int) -> str:
    """Return a sentence if a new sample is overdue at a time, and otherwise nothing."""
    days = (time_us - parse_time(gas["as_of"], UTC)) / DAY_US
    is_due = days > (_DUE_DAYS_IF_USUAL if gas["status"] == 1 else _DUE_DAYS)
    return f"Gas was last measured on {gas['as_of'][:10]}. Take a sample." if is_due else ""


def _warning(name: str, words: Callable[[Values], str], all_clear: str) -> Rule:
    return graded(name, lambda status: words(status) or all_clear, lambda status: WARNING if words(status) else CLEARED)


LEVEL = graded("gas_level", partial(_wording, "high"), partial(_level, "high"))
RISE = graded("gas_rise", partial(_wording, "rising"), partial(_level, "rising"))
RULES: tuple[Rule, ...] = (
    LEVEL,
    RISE,
    _warning("gas_monitor", _problems, "The gas monitor's readings look sound."),
    _warning("gas_overdue", _overdue, "No gas sample is overdue."),
)
