"""A cable's fold: from its temperature to the equivalent age of each layer, and from there to the life that is left."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import msgspec
import numpy as np
from numpy.typing import NDArray

from agewatch.assets.account import Account, Running
from agewatch.assets.cable import alarms, checks, condition, forecast, health, views
from agewatch.assets.cable.settings import TEMPERATURE, CableSettings
from agewatch.assets.cable.state import State, Tested
from agewatch.assets.display import Figure, Plot, Table
from agewatch.assets.doubts import Doubts
from agewatch.assets.duty import Duty
from agewatch.assets.forecast import used_up
from agewatch.assets.health import Subject
from agewatch.assets.model import AS_OBSERVED, Limits, Model, Report, Rows, Wear, WhatIf, known
from agewatch.assets.outlook import forecast_plots
from agewatch.assets.past import ESTIMATED, UNKNOWN, Past, since_monitoring
from agewatch.assets.rule import Rule
from agewatch.assets.timeline import Timeline, timeline
from agewatch.physics import HOURS_A_YEAR, Floats, arrhenius, cable
from agewatch_drivers.readings import Series
from agewatch_drivers.settings import SettingError
from agewatch_drivers.tables.layout import Layout
from agewatch_drivers.times import HOUR_US, to_iso, to_us

# Nearer to absolute zero the ageing rate underflows.
_COLDEST_LIMIT_C = -200
_HORIZON_YEARS = 100


class Life(NamedTuple):
    """A layer at each of some instants. NaN is not known."""

    rate: Floats
    initial_h: Floats
    used_pct: Floats
    left_years: Floats
    """Negative once the life is used up."""


class Cable(Model[CableSettings, State]):
    settings_type = CableSettings
    state_type = State
    revision = 3
    has_health = True
    sensors = alarms.SENSORS
    figures: Sequence[Figure] = views.FIGURES
    method = (
        "Each layer ages by Arrhenius's law at the measured temperature, with the activation energy of its settings. "
        "Aged hours are hours at the reference temperature."
    )
    charts = views.CHARTS

    def __init__(self, settings: CableSettings) -> None:
        super().__init__(settings)
        if self.channels[TEMPERATURE].min < _COLDEST_LIMIT_C:
            raise SettingError(f"limits.{TEMPERATURE}.min", f"must be {_COLDEST_LIMIT_C} or more.")
        self.materials = {name: layer.constants() for name, layer in settings.layers().items()}
        self._forecaster = forecast.forecaster(settings, self.materials)
        self._past = Past(settings.commissioned, settings.initial_aged_h)
        if self._age_basis(None) == UNKNOWN:
            self.figures = since_monitoring(self.figures)

    def alarm_rules(self) -> Sequence[Rule]:
        return alarms.rules(self.settings)

    def default_limits(self) -> Mapping[str, Limits]:
        return {
            TEMPERATURE: Limits(-70, 250),
            condition.ELONGATION: Limits(0, 2000),
            condition.INDENTER: Limits(0, 2000),
        }

    def layout(self) -> Layout:
        return Layout(list(self.channels), temperature=TEMPERATURE)

    def carry_over(self, state: State, before: Self) -> State:
        """Hours at another reference are another unit, so there each layer keeps the share of its life that is used."""
        factors = {
            name: new.life_years / old.life_years if old and old[:2] != new[:2] else 1.0
            for name, new in self.materials.items()
            for old in [before.materials.get(name)]
        }
        jacket, layers = state.accounts.get("jacket", Account()), self.settings.layers()
        unseen = Account(unobserved_h=jacket.observed_h + jacket.unobserved_h, outage_h=jacket.outage_h)
        return msgspec.structs.replace(
            state,
            accounts={name: state.accounts.get(name, unseen).scaled(factor) for name, factor in factors.items()},
            tested={
                channel: msgspec.structs.replace(test, account=test.account.scaled(factors["jacket"]))
                for channel, test in state.tested.items()
            },
            duties={name: state.duties.get(name, Duty()).scaled(factor) for name, factor in factors.items()},
            checked=state.checked.scaled(list(factors.values())),
            initial_factors={
                name: state.initial_factors.get(name, 1.0) * factors[name]
                for name, old in before.settings.layers().items()
                if name in layers and layers[name].initial_aged_h == old.initial_aged_h
            },
        )

    def fold(self, state: State, readings: Mapping[str, Series]) -> tuple[State, list[Rows]]:
        line = timeline(state.held, readings, self.settings.max_gap_us, self.holds_us)
        first_us, last_us = state.first_us, state.last_us
        if TEMPERATURE in readings and len(times := _present(readings[TEMPERATURE]).times):
            first_us, last_us = first_us or int(times[0]), int(times[-1])
        # The time before the first temperature is the starting age's. An old test result must not count it again.
        line = line._replace(step_h=line.step_h * (line.times[:-1] >= (first_us or math.inf)))
        temperature = line.signal(TEMPERATURE)[:-1]
        accounts = {
            name: state.accounts.get(name, Account()).run(
                line, line.step_h * arrhenius.acceleration(temperature, reference_c, energy), self.logbook.outages
            )
            for name, (energy, reference_c, _) in self.materials.items()
        }
        degree_h = line.total(state.degree_h, line.step_h * temperature)
        jacket, (energy, reference_c, _) = accounts["jacket"], self.materials["jacket"]
        tested = dict(state.tested)
        for channel in condition.TESTS.keys() & readings.keys():
            if len((series := _present(readings[channel])).times):
                account = jacket.at(int(line.times.searchsorted(series.times[-1])))
                tested[channel] = Tested(int(series.times[-1]), float(series.values[-1]), account)
        _, life = _governing(self._lives(accounts, first_us, self._is_brittle(_elongations_pct(state, line)), state))
        rows = line.rows(
            {
                "aged_h": jacket.aged_h,
                "unobserved_h": jacket.unobserved_h,
                "mean_c": degree_h / np.where(jacket.observed_h > 0, jacket.observed_h, np.nan),
                "effective_c": arrhenius.effective_c(jacket.mean_rate, reference_c, energy),
                "life_used_pct": life.used_pct,
                "remaining_life_years": np.maximum(life.left_years, 0),
            }
        )
        checked, doubts = self._check(state.checked, line, rows.fields["aged_h"])
        rows = rows._replace(fields={**rows.fields, **doubts})
        latest = {name: account.last() for name, account in accounts.items()}
        keep = forecast.MONTHS_KEPT // len(accounts)
        duties = {name: state.duties.get(name, Duty()).after(line.times, run, keep) for name, run in accounts.items()}
        return State(
            line.held, first_us, last_us, latest, float(degree_h[-1]), tested, checked, state.initial_factors, duties
        ), [rows]

    def _check(
        self, state: checks.ChecksState, line: Timeline, aged_h: Floats
    ) -> tuple[checks.ChecksState, dict[str, Floats]]:
        """Return the cross-checks' state, and their fields for the rows that have `aged_h`."""
        doubted, low_h, high_h = np.zeros(len(aged_h)), aged_h, aged_h
        if self.settings.cross_checks:
            state, found = checks.check(state, line, list(self.materials.values()), self.logbook)
            if state.doubts != Doubts():
                doubted, (less_h, more_h) = found.doubted[line.at_reading], found.stakes_h[:2, line.at_reading]
                low_h, high_h = np.maximum(aged_h - less_h, 0), aged_h + more_h
        return state, {"aged_low_h": low_h, "aged_high_h": high_h, "doubted": doubted}

    def _is_brittle(self, elongation_pct: Floats | float) -> NDArray[np.bool_]:
        """Whether a measured elongation ends the jacket's life, whatever the temperatures say."""
        return np.asarray(np.asarray(elongation_pct) <= self.settings.elongation_limit_pct)

    def _brittle_test(self, state: State) -> Tested | None:
        test = state.tested.get(condition.ELONGATION)
        return test if test and self._is_brittle(test.value) else None

    def _age_basis(self, first_us: int | None) -> str:
        if self.settings.in_service_since or self.settings.years_in_service is not None:
            return ESTIMATED
        return self._past.basis(first_us)

    def _service_h(self, first_us: int | None) -> float | None:
        """Return the time in service before the first temperature, if the settings give it."""
        if since := self.settings.service_began():
            return max((first_us - to_us(since)) / HOUR_US, 0.0) if first_us else math.nan
        return self.settings.years_in_service and self.settings.years_in_service * HOURS_A_YEAR

    def _lives(
        self, accounts: Mapping[str, Running], first_us: int | None, brittle: NDArray[np.bool_], state: State
    ) -> dict[str, Life]:
        service_h: Floats | float = self._service_h(first_us) or 0.0
        if self.settings.initial_aged_h:
            # The insulation has served as long as the jacket took to reach its starting age.
            service_h = (
                self.settings.initial_aged_h * state.initial_factors.get("jacket", 1.0) / accounts["jacket"].mean_rate
            )
        lives = {}
        for name, layer in self.settings.layers().items():
            rate, life_h = accounts[name].mean_rate, self.materials[name].life_years * HOURS_A_YEAR
            initial_h = np.where(service_h == 0, 0.0, service_h * rate)
            if layer.initial_aged_h is not None:
                initial_h[:] = layer.initial_aged_h * state.initial_factors.get(name, 1.0)
            used_h = accounts[name].used_h(initial_h)
            used_pct, left_years = 100 * used_h / life_h, (life_h - used_h) / rate / HOURS_A_YEAR
            if name == "jacket" and brittle.any():
                used_pct = np.where(brittle, np.fmax(used_pct, 100), used_pct)
                left_years = np.where(brittle, np.fmin(left_years, 0), left_years)
            lives[name] = Life(rate, initial_h, used_pct, left_years)
        return lives

    def _lives_now(self, state: State, accounts: Mapping[str, Account]) -> dict[str, Life]:
        columns = {name: Running.of(*np.array([msgspec.structs.astuple(a)]).T) for name, a in accounts.items()}
        return self._lives(columns, state.first_us, np.array([self._brittle_test(state) is not None]), state)

    def _doubts_report(self, state: State, accounts: Mapping[str, Account], remaining_years: float | None) -> Report:
        doubts, aged_h, high_h = state.checked.doubts, accounts["jacket"].aged_h, state.checked.stakes_h[1:]
        if remaining_years and any(high_h):
            harshest = {
                name: msgspec.structs.replace(account, aged_h=account.aged_h + more_h)
                for (name, account), more_h in zip(accounts.items(), high_h, strict=True)
            }
            _, life = _governing(self._lives_now(state, harshest))
            remaining_years = float(np.clip(life.left_years[0], 0, remaining_years))
        found = {"doubts": doubts.report(checks.CHECKS, aged_h), "remaining_life_low_years": remaining_years}
        return found | doubts.range_report(aged_h)

    def duty(self, state: State, layer: str = "jacket") -> cable.Duty | None:
        """Return the recorded history as a layer feels it. Its gaps count as being like the rest."""
        account, (energy, reference_c, _) = state.accounts.get(layer, Account()), self.materials[layer]
        if not account.mean_rate:
            return None
        mean_c = state.degree_h / state.accounts["jacket"].observed_h
        effective_c = float(arrhenius.effective_c(account.mean_rate, reference_c, energy))
        return cable.Duty(account.observed_h + account.gaps_in_service_h, mean_c, effective_c)

    def report(self, state: State) -> Report:
        accounts = {name: state.accounts.get(name, Account()) for name in self.materials}
        lives = self._lives_now(state, accounts)
        layers = {name: self._layer_report(state, name, life) for name, life in lives.items()}
        governed_by, _ = _governing(lives)
        jacket, governing, duty = layers["jacket"], layers[governed_by], self.duty(state)
        tests = {
            name: condition.judge(
                self.settings, channel, test.time_us, test.value, self._age_years_at(test, state, lives["jacket"])
            )
            for channel, name in condition.TESTS.items()
            if (test := state.tested.get(channel))
        }
        report = accounts["jacket"].report() | {
            TEMPERATURE: known(state.held.value(TEMPERATURE)),
            "mean_c": duty and duty.mean_c,
            "mean_understates_pct": duty and cable.mean_understates_pct(duty, self.materials["jacket"].energy_kj_mol),
            **{key: jacket[key] for key in ("effective_c", "reference_c", "initial_aged_h", "equivalent_age_years")},
            **{key: governing[key] for key in ("life_used_pct", "remaining_life_years", "end_of_life_at")},
            "governed_by": governed_by,
            "age_basis": self._age_basis(state.first_us),
            "layers": layers,
            "condition": tests,
            **self._doubts_report(state, accounts, governing["remaining_life_years"]),
        }
        brittle, service_h = self._brittle_test(state), self._service_h(state.first_us)
        notes = views.notes_of(self.settings, state, report, brittle, service_h) + self._past.date_notes(state.first_us)
        return report | {"forecast": self.forecast(state, report, AS_OBSERVED), "notes": notes}

    def forecast(self, state: State, report: Report, what_if: WhatIf) -> Report | None:
        layers = (
            {"jacket": used_up()} if self._brittle_test(state) else forecast.standings(self.settings, state, report)
        )
        return self._forecaster(layers, state.held.time_us, report["age_basis"], what_if)

    def plots(self, report: Report) -> list[Plot]:
        return forecast_plots(report)

    def _layer_report(self, state: State, name: str, life: Life) -> Report:
        material, duty = self.materials[name], self.duty(state, name)
        rate, initial_h, used_pct, left_years = (float(column[0]) for column in life)
        ends_at = None
        if state.held.time_us and abs(left_years) <= _HORIZON_YEARS:
            ends_at = to_iso((state.held.time_us // HOUR_US + round(left_years * HOURS_A_YEAR)) * HOUR_US)
        if name == "jacket" and (test := self._brittle_test(state)):
            ends_at = min(ends_at, to_iso(test.time_us)) if ends_at and left_years else to_iso(test.time_us)
        return {
            "reference_c": material.reference_c,
            "life_years": material.life_years,
            "aged_h": state.accounts.get(name, Account()).aged_h,
            "initial_aged_h": known(initial_h),
            "mean_rate": known(rate),
            "effective_c": duty and duty.effective_c,
            "equivalent_age_years": known(used_pct / 100 * material.life_years),
            "life_used_pct": known(used_pct),
            "remaining_life_years": None if math.isnan(left_years) else max(left_years, 0.0),
            "end_of_life_at": ends_at,
        }

    def _age_years_at(self, test: Tested, state: State, jacket: Life) -> float | None:
        """Return the jacket's calculated age at the time of a test, with gaps estimated by all that is known now."""
        unobserved_h = test.account.gaps_in_service_h
        if state.first_us and test.time_us < state.first_us:
            unobserved_h = (test.time_us - state.first_us) / HOUR_US
        age_h = jacket.initial_h[0] + test.account.aged_h + (unobserved_h and unobserved_h * jacket.rate[0])
        return known(age_h / HOURS_A_YEAR) if age_h >= 0 else None

    def tables(self, report: Report) -> list[Table]:
        return views.tables_of(report)

    def health(self, state: State, report: Report, time_us: int) -> Subject | None:
        return health.subject(self.settings, report)

    def wear(self, report: Report) -> list[Wear]:
        return [
            Wear(
                name,
                age_years * HOURS_A_YEAR,
                layer["life_years"] * HOURS_A_YEAR,
                layer["mean_rate"],
                report["observed_h"],
            )
            for name, layer in report["layers"].items()
            if (age_years := layer["equivalent_age_years"]) is not None
        ]


def _present(series: Series) -> Series:
    return series.take(~np.isnan(series.values))


def _elongations_pct(state: State, line: Timeline) -> Floats | float:
    """Return the latest elongation at each instant, however long ago it was measured."""
    before = test.value if (test := state.tested.get(condition.ELONGATION)) else math.nan
    if condition.ELONGATION not in line.readings:
        return before
    series = _present(line.readings[condition.ELONGATION])
    return np.append(before, series.values)[series.times.searchsorted(line.times, "right")]


def _governing(lives: dict[str, Life]) -> tuple[str, Life]:
    """Return the layer that ends first (else the most used): its name at the last instant, and its figures at each."""
    jacket, inner = lives["jacket"], lives.get("insulation")
    if inner is None:
        return "jacket", jacket
    sooner = np.where(np.isnan(inner.rate), inner.used_pct > jacket.used_pct, inner.left_years < jacket.left_years)
    return "insulation" if sooner[-1] else "jacket", Life(*np.where(sooner, inner, jacket))
