"""Many assets at once: finding some, putting them in order, and totals by group."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, Self

from agewatch.assets.health import SOON_YEARS as SOON_YEARS
from agewatch.assets.model import health_score
from agewatch.assets.outlook import QUANTILES, spell_quantile
from agewatch.assets.past import UNKNOWN
from agewatch.physics.life_forecast import HORIZON_YEARS
from agewatch.web.condition import Condition

NO_GROUP = " "
"""Stands for the assets that have none. It is no group's name, since those are stripped."""

LEVELS = {
    "critical": "Critical",
    "warning": "Warning",
    "doubted": "In doubt",
    "unknown": "Not known",
    "sound": "No alarm",
}


class Life(NamedTuple):
    """A forecast's remaining life. Percentiles are in years, and infinite beyond its horizon."""

    p05: float
    p50: float
    p95: float
    horizon_years: float
    is_bound: bool
    """Whether the age before monitoring is unknown, so that less may be left."""
    text: str

    def spell(self, years: float) -> str:
        return spell_quantile(None if math.isinf(years) else years, self.horizon_years)


def life_of(asset: Condition) -> Life | None:
    if not (asset.has_figures and (forecast := asset.report.get("forecast"))):
        return None
    years = forecast["remaining_life_years"]
    p05, p50, p95 = (math.inf if years[key] is None else years[key] for key in QUANTILES)
    text = "".join(figure.text(forecast) for figure in asset.model.figures if figure.key == "forecast")
    return Life(p05, p50, p95, forecast.get("horizon_years", HORIZON_YEARS), forecast.get("age_basis") == UNKNOWN, text)


def group_of(asset: Condition) -> str:
    return (asset.report["group"] or "").strip() or NO_GROUP


def natural(name: str) -> list[tuple[int, str]]:
    """Return a key that puts T2 before T10."""
    return [(len(digits), digits or text) for digits, text in re.findall(r"0*(\d+)|(\D+)", name.casefold())]


def _by_life(asset: Condition) -> tuple[float, float, bool]:
    """An asset whose life is not known comes before those that are known to outlast the horizon."""
    life = life_of(asset)
    return (life.p50, life.p05, not life.is_bound) if life else (math.inf, math.inf, False)


class Order(NamedTuple):
    label: str
    key: Callable[[Condition], Any]


# Assets come most urgent first, and stay so among equals.
ORDERS = {
    "urgency": Order("Most urgent first", lambda _: 0),
    "life": Order("Shortest life first", _by_life),
    "health": Order("Worst health first", lambda asset: -health_score(asset.report)),
    "name": Order("By name", lambda asset: natural(asset.title)),
    "group": Order("By group", lambda asset: (group_of(asset) == NO_GROUP, natural(group_of(asset)))),
    "read": Order("Longest unread first", lambda asset: asset.as_of or ""),
}


class Choice(NamedTuple):
    """What the overview's address asks for. An empty field asks for the usual."""

    q: str
    group: str
    kind: str
    level: str
    sort: str
    show: str
    groups: str

    @classmethod
    def of(cls, query: Mapping[str, str]) -> Self:
        asked = cls(*(query.get(name, "") for name in cls._fields))
        return asked._replace(
            q=asked.q.strip(),
            sort=asked.sort if asked.sort in ORDERS else "",
            show="table" if asked.show == "table" else "",
        )

    def applied_to(self, assets: Iterable[Condition]) -> list[Condition]:
        return sorted(filter(self._takes, assets), key=ORDERS[self.sort or "urgency"].key)

    def _takes(self, asset: Condition) -> bool:
        kinds = "", asset.report["kind"], asset.caveat and "doubtful", bool(asset.unsettled) and "doubted"
        text = f"{asset.id} {asset.title} {group_of(asset)}".casefold()
        return (
            self.kind in kinds
            and self.group in ("", group_of(asset))
            and self.level in ("", asset.level)
            and self.q.casefold() in text
        )


class Total:
    """Counts of some assets. Each asset is at exactly one level, and those of unknown life are counted too."""

    def __init__(self, group: str, assets: list[Condition]) -> None:
        lives = [life for asset in assets if (life := life_of(asset))]
        self.group = group
        self.title = "No group" if group == NO_GROUP else group
        self.assets = assets
        self.levels = Counter(asset.level for asset in assets)
        self.life_not_known = len(assets) - sum(not life.is_bound for life in lives)
        self.ending_soon = sum(life.p05 < SOON_YEARS for life in lives)
        self.shortest = min(lives, key=lambda life: (life.p50, life.horizon_years), default=None)


def by_group(assets: Iterable[Condition]) -> list[Total]:
    """Return each group's totals, those with the most alarms first, and then those with the shortest life."""
    members = defaultdict(list)
    for asset in assets:
        members[group_of(asset)].append(asset)

    def urgency(total: Total) -> tuple[float, ...]:
        alarms = (-total.levels[level] for level in ("critical", "warning", "doubted"))
        return *alarms, *min(map(_by_life, total.assets))

    return sorted((Total(group, found) for group, found in members.items()), key=urgency)
