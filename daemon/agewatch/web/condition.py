"""How each asset is doing, how far its figures can be relied on, and which to look at first."""

import math
from collections import defaultdict
from collections.abc import Container
from typing import Any, NamedTuple

from agewatch.assets import showing
from agewatch.assets.display import Caveat as Caveat
from agewatch.assets.display import Figure
from agewatch.assets.model import Report, health_score
from agewatch.assets.rule import Values, unsettled
from agewatch.assets.settings import SignalSettings
from agewatch.ledger.replay import AnyModel
from agewatch.site.model import Site
from agewatch.status import Status
from agewatch.web.wording import spell_span, time_of

_SEVERITY = {"critical": 3, "warning": 2, "doubted": 1}

Doubt = Caveat
"""The name that it was released under. It has nothing to do with the `doubts` of a status, which are about sensors."""

_FAILED = Caveat("Not computed", "The newest readings are stored but could not be computed. The log says why.")


class Condition(NamedTuple):
    id: str
    model: AnyModel
    report: Report
    alarms: list[dict[str, Any]]
    """Worst first."""
    doubt: Caveat | None
    """The released name of `caveat`."""

    @property
    def caveat(self) -> Caveat | None:
        return self.doubt

    @property
    def unsettled(self) -> list[Values]:
        """Return the doubts about its sensors that last, or that weigh on the account."""
        return unsettled(self.report)

    @property
    def title(self) -> str:
        return self.report["name"] or self.id

    @property
    def as_of(self) -> str | None:
        return showing.as_of(self.model, self.report)

    @property
    def has_figures(self) -> bool:
        return self.as_of is not None

    @property
    def figures(self) -> list[tuple[Figure, Any]]:
        return showing.figures(self.model, self.report)

    @property
    def has_charts(self) -> bool:
        """Charts fold the readings again, which would fail as it did for the ledger."""
        return self.has_figures and not (self.report.get("problem") or self.caveat == _FAILED)

    @property
    def level(self) -> str:
        """Return the worst alarm's level. No alarm is good news only from present figures and trusted sensors."""
        if self.alarms:
            return str(self.alarms[0]["level"])
        return "doubted" if self.unsettled else "unknown" if self.caveat else "sound"

    def range_of(self, figure: Figure) -> str | None:
        """Spell how far the doubts could move a figure. The ends of `aged_h` are `aged_low_h` and `aged_high_h`."""
        stem, _, unit = figure.key.rpartition("_")
        low, high = (self.report.get(f"{stem}_{end}_{unit}") for end in ("low", "high"))
        if low is None or {figure.text(end) for end in (low, high) if end is not None} == {self.text_of(figure)}:
            return None
        if high is None:
            return f"as low as {figure.text(low)}"
        return f"{figure.text(low).removesuffix(figure.unit).rstrip()} to {figure.text(high)}"

    def text_of(self, figure: Figure) -> str:
        return figure.text(self.report[figure.key])


def conditions(site: Site, status: Status, failed: Container[str], now_us: int) -> dict[str, Condition]:
    """Return the assets by id, the most urgent first: by worst alarm, and then by nearness to the end of life."""
    alarms = defaultdict(list)
    for alarm in status["alarms"]:
        alarms[alarm["asset"]].append(alarm)
    found = [
        Condition(name, model, report, alarms[name], _caveat(model, report, name in failed, now_us))
        for (name, model), report in zip(site.assets.items(), status["assets"].values(), strict=True)
    ]
    return {asset.id: asset for asset in sorted(found, key=_urgency, reverse=True)}


def _urgency(asset: Condition) -> tuple[int, float, float]:
    if asset.report.get("problem"):
        return _SEVERITY["critical"], math.inf, 0.0
    urgency = asset.model.urgency(asset.report) if asset.has_figures else -1.0
    return _SEVERITY.get(asset.level, 0), urgency, health_score(asset.report)


def _caveat(model: AnyModel, report: Report, failed: bool, now_us: int) -> Caveat | None:
    if problem := report.get("problem"):
        return Caveat("Damaged readings" if report["up_to_date"] else _FAILED.label, problem)
    if failed:
        return _FAILED
    if showing.as_of(model, report) is None:
        if report["up_to_date"]:
            return Caveat("No readings", "No good reading has come for this asset yet.")
        return Caveat("Computing", "The history is being computed. The figures will appear when it is done.")
    if not report["up_to_date"]:
        return Caveat("Recomputing", "New readings are being worked in. These figures are from before they came.")
    # Samples and counts have no max_gap.
    age_us = now_us - time_of(report["as_of"]) if report["as_of"] else 0
    if isinstance(model.settings, SignalSettings) and age_us > model.settings.max_gap_us:
        return Caveat("Old figures", f"The latest reading came {spell_span(age_us)} ago. These figures are from then.")
    return next(iter(showing.lapses(model, report, now_us)), None)
