"""`[network]`: the indices as designed and as aged, and the assets in order of what replacing them would save."""

from collections import defaultdict
from functools import lru_cache
from typing import Any, NamedTuple

from agewatch.assets.display import Table
from agewatch.assets.health_views import spell_health
from agewatch.assets.model import Model, Report
from agewatch.assets.rule import unsettled
from agewatch.extension import Extension, Host
from agewatch.network.aged import AgedStudy
from agewatch.network.ageing import Ageing, Basis, ageing
from agewatch.network.components import Component
from agewatch.network.feed import NetworkFeed
from agewatch.network.reading import read_network, some
from agewatch.network.report import side_by_side
from agewatch.network.settings import NetworkSettings
from agewatch.network.study import Study
from agewatch.physics.health import FLAT_UP_TO
from agewatch.site.model import Site
from agewatch.store.database import Store
from agewatch_drivers.errors import InputError, suggest
from agewatch_drivers.readings import excerpt
from agewatch_drivers.settings import SettingError

_CAVEATS = {
    Basis.PROVISIONAL: "Observed too briefly to know the duty, so the time still missing counts as reference duty",
    Basis.NO_WEAR: "No equivalent age, so left at the file's rate and not ranked",
    Basis.COMPUTING: "History still being computed, so left at the file's rate and not ranked for now",
}


class _Health(NamedTuple):
    score: float | None = None
    text: str | None = None
    urgency: float = 0.0
    """As in the order of assets, which also heeds what the score weighs lightly."""
    is_too_low: bool = False
    is_doubted: bool = False

    @classmethod
    def of(cls, model: Model[Any, Any], report: Report) -> "_Health":
        if not (health := report.get("health")):
            return cls()
        urgency = round(model.urgency(report), 2)
        return cls(round(health["score"], 2), spell_health(health), urgency, bool(health["despite"]), health["doubted"])


def _merit(entry: dict[str, Any], health: _Health) -> tuple[float, ...]:
    """Return the ranking's sort key. Cool or young units all save next to nothing, so health decides among them."""
    saved_h = entry["customer_hours_saved"]
    return round(saved_h, 1), health.urgency, health.score or 0, saved_h, entry["failures_per_year"]


def _sections(rows: list[Component]) -> dict[str, float]:
    """Return each component's share of one cable. The file has no lengths, so its rates stand in for them."""
    total = sum(row.per_year for row in rows)
    return {row.id: row.per_year / total if total else 1 / len(rows) for row in rows}


class LiveNetwork(Extension):
    settings_type = NetworkSettings
    settings: NetworkSettings

    def __init__(self, settings: NetworkSettings, site: Site) -> None:
        """Read the file and find its cut sets. Site files are loaded off the event loop."""
        super().__init__(settings, site)
        self._network = read_network(settings.file)
        self._tied: dict[str, list[Component]] = defaultdict(list)
        for index, row in enumerate(self._network.components):
            if row.asset in site.assets:
                self._tied[row.asset].append(row)
            elif spelled := excerpt(row.asset):
                problem = f"is tied to {spelled}, which is not an asset in {site.path}."
                raise InputError(f"{self._network.place(index)} {problem} {suggest(spelled, site.assets)}")
        for name in settings.assets:
            if name not in self._tied:
                problem = f"is not in the asset column of {settings.file.name}. {suggest(name, self._tied)}"
                raise SettingError(f"assets.{name}", problem)
        cables = (rows for name, rows in self._tied.items() if site.assets[name].settings.kind == "cable")
        self._shares = {section: share for rows in cables for section, share in _sections(rows).items()}
        study = Study(self._network, settings.options, settings.load_steps)
        self._study = AgedStudy(study, list(self._tied), self._shares)
        # The ledger's thread and the query thread may be a reading apart.
        self._figures = lru_cache(maxsize=2)(self._work_out)

    def add_to_status(self, store: Store, status: dict[str, Any]) -> None:
        reports, models = status["assets"], self.site.assets
        status["network"] = self._figures(
            tuple(ageing(name, models[name], reports[name], self.settings) for name in self._tied),
            frozenset(name for name in self._tied if unsettled(reports[name]) or reports[name].get("problem")),
            tuple(_Health.of(models[name], reports[name]) for name in self._tied),
        )

    def feed(self, runtime: Host) -> NetworkFeed:
        return NetworkFeed(runtime.ledger.store, self, self._tied)

    def _work_out(
        self, ageings: tuple[Ageing, ...], doubted: frozenset[str], healths: tuple[_Health, ...]
    ) -> dict[str, Any]:
        aged, savings = self._study.solve(ageings)
        components, ranking = {}, []
        health_of = dict(zip(self._tied, healths, strict=True))
        doubted |= {name for name, health in health_of.items() if health.is_doubted}
        for (name, rows), wear, saved, health in zip(
            self._tied.items(), ageings, savings.tolist(), healths, strict=True
        ):
            designed = [
                row.per_year + row.adverse_per_year * self.settings.options.weather.adverse_share for row in rows
            ]
            dropped = [row.per_year if wear.basis is Basis.HEALTH else 0.0 for row in rows]
            kept = sum(designed) - sum(dropped)
            shares = [self._shares.get(row.id, 1.0) if wear.basis is Basis.HEALTH else 1.0 for row in rows]
            for row, rate, less, share in zip(rows, designed, dropped, shares, strict=True):
                components[row.id] = {
                    "asset": name,
                    "basis": wear.basis.value,
                    "failures_per_year": rate - less + share * wear.per_year,
                    "failures_per_year_designed": rate,
                }
            if wear.basis in (Basis.OBSERVED, Basis.PROVISIONAL, Basis.HEALTH):
                ranking.append(
                    {
                        "asset": name,
                        "component": " ".join(row.id for row in rows),
                        "basis": wear.basis.value,
                        "doubted": name in doubted,
                        "health_score": health.score,
                        "health": health.text,
                        "customer_hours_saved": saved[1],
                        "customer_interruptions_saved": saved[0],
                        "ens_mwh_saved": saved[2],
                        "failures_per_year": kept + sum(shares) * wear.per_year,
                        "failures_per_year_designed": sum(designed),
                        "failures_per_year_replaced": kept + sum(shares) * wear.replaced_per_year,
                    }
                )
        ranking.sort(key=lambda entry: _merit(entry, health_of[entry["asset"]]), reverse=True)
        return {
            "file": self._network.path.name,
            "up_to_date": all(wear.basis is not Basis.COMPUTING for wear in ageings),
            **{key: aged[key] for key in ("saifi", "saidi_h", "ens_mwh")},
            "designed": self._study.designed,
            "aged": aged,
            "components": components,
            "ranking": [{"rank": rank, **entry} for rank, entry in enumerate(ranking, 1)],
            "notes": [
                *self._notes(dict(zip(self._tied, ageings, strict=True)), doubted, healths),
                *self._network.notes,
            ],
        }

    def _notes(self, ageings: dict[str, Ageing], doubted: frozenset[str], healths: tuple[_Health, ...]) -> list[str]:
        if not ageings:
            return ["No component is tied to an asset. Name assets in the file's asset column."]
        cases = {
            text: [name for name, wear in ageings.items() if wear.basis is basis] for basis, text in _CAVEATS.items()
        }
        limit = f"So worn that the rate from wear is held at the limit of {self.settings.max_wear_per_year:g} a year"
        cases[limit] = [name for name, wear in ageings.items() if wear.capped]
        cases["In doubt, so the true rank may be another; see its alarms"] = [
            name for name in ageings if name in doubted
        ]
        basis = "Rates as aged rest on Weibull parameters that are assumed unless set from the fleet's failure records."
        if self.settings.rates_from == "health":
            basis = "Rates as aged are those of the health scores, by curves that were fitted to Britain's failures."
            by_wear = [name for name, wear in ageings.items() if wear.basis in (Basis.OBSERVED, Basis.PROVISIONAL)]
            cases["No health score, so rated by the file and by wear, and the rank may not compare"] = by_wear
            too_low = [name for name, health in zip(ageings, healths, strict=True) if health.is_too_low]
            cases["Worse than the health score says, so the rate and the rank may be too low"] = too_low
        elif worn := [name for name, health in zip(ageings, healths, strict=True) if (health.score or 0) > FLAT_UP_TO]:
            cases['In poor health, which these rates leave out unless rates_from = "health"'] = worn
        return [
            basis,
            *(f"{text}: {some(names)}." for text, names in cases.items() if names),
        ]

    def tables(self, status: dict[str, Any]) -> list[Table]:
        found = status["network"]
        tables = [side_by_side("Network", {"As designed": found["designed"], "As aged": found["aged"]})]
        if ranking := found["ranking"]:
            has_health = any(entry["health"] for entry in ranking)
            header = ["Rank", "Asset", "Component", "Customer-hours saved a year", "Failures a year", "As designed"]
            rows = [
                [
                    *(str(entry[key]) for key in ("rank", "asset", "component")),
                    f"{entry['customer_hours_saved']:,.1f}",
                    *(f"{entry[key]:.4f}" for key in ("failures_per_year", "failures_per_year_designed")),
                    entry["basis"] + (", in doubt" if entry["doubted"] else ""),
                    *[entry["health"] or "–"] * has_health,
                ]
                for entry in ranking
            ]
            basis = "Basis" if self.settings.rates_from == "health" else "Duty"
            tables.append(Table("Replacement ranking", [*header, basis, *["Health"] * has_health], rows))
        return [*tables, Table("Notes on the network", [], [[note] for note in found["notes"]])]
