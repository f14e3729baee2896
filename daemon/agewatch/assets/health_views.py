"""How a health score is put to people."""

from collections.abc import Mapping
from datetime import UTC
from typing import Any

from agewatch.assets.display import Curve, Figure, Plot, Table
from agewatch.assets.health import CURRENT_FOR_US
from agewatch.assets.years import CALENDAR_YEAR_US
from agewatch.physics.health import END_OF_LIFE
from agewatch_drivers.times import now_us, parse_time

Health = Mapping[str, Any]


def spell_score(score: float) -> str:
    """Round down, so that a score never shows at the edge of a band that it is not in."""
    return f"{int(score * 10 + 1e-9) / 10:.1f}"


def spell_health(health: Health) -> str:
    """Spell it as in "7.2 (HI4), from dissolved gas", with whatever limits the trust in it."""
    text = f"{spell_score(health['score'])} ({health['band']}), from {health['driven_by']}"
    caveats = {
        f"despite {' and '.join(health['despite'])}": health["despite"],
        "age assumed": health["age_years"] is None,
        "in doubt": health["doubted"],
        f"as of {health['as_of'][:4]}": now_us() - _as_of_us(health) > CURRENT_FOR_US,
    }
    return "; ".join([text, *(words for words, applies in caveats.items() if applies)])


def _as_of_us(health: Health) -> int:
    return parse_time(health["as_of"], UTC)


def _capitalised(text: str) -> str:
    return text[0].upper() + text[1:]


FIGURE = Figure("health", "Health, 0.5 new to 10", spell=spell_health, headline=True)


def tables(health: Health) -> list[Table]:
    has_parts = len({driver["part"] for driver in health["drivers"]}) > 1
    drivers = [
        [
            _capitalised(f"{driver['part']}: {driver['name']}" if has_parts else driver["name"]),
            f"{driver['finding']}.",
            "–" if driver["factor"] is None else f"{driver['factor']:.3g}",
            "–" if driver["collar"] is None else spell_score(driver["collar"]),
        ]
        for driver in health["drivers"]
    ]
    ahead = [
        [
            f"{one['years']} years later" if one["years"] else f"On {health['as_of'][:10]}",
            spell_score(one["score"]),
            f"{one['failures_per_year']:.3g}",
        ]
        for one in health["future"]
    ]
    return [
        Table("What drives the health score", ["Input", "Finding", "Factor", "Score at least"], drivers),
        Table(f"Health ahead, by the curve for {health['curve']}", ["When", "Score", "Failures a year"], ahead),
    ]


def plot(health: Health) -> Plot:
    times_us = [_as_of_us(health) + round(one["years"] * CALENDAR_YEAR_US) for one in health["future"]]
    curve = Curve("Score", times_us, [one["score"] for one in health["future"]], projected=True)
    return Plot("Health score ahead", "", [curve], {"End of normal life": END_OF_LIFE})
