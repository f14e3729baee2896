"""A switch's fold: an account each for the seals and the insulation, and the gas."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, Self

import msgspec
import numpy as np

from agewatch.assets import outlook
from agewatch.assets.account import Account, Running
from agewatch.assets.display import Chart, Figure, Plot, Table, spell_years
from agewatch.assets.duty import Duty
from agewatch.assets.forecast import Forecaster, standing, used_up
from agewatch.assets.health import Subject
from agewatch.assets.logbook import Span
from agewatch.assets.model import AS_OBSERVED, Limits, Model, Report, Rows, Wear, WhatIf, known
from agewatch.assets.past import GIVEN, UNKNOWN, Past, since_monitoring
from agewatch.assets.rule import Rule
from agewatch.assets.switchgear import alarms, contacts, forecast, health
from agewatch.assets.switchgear.gas import CHART, EVENTS, OVERHAUL, Gas, GasState, time_us_of
from agewatch.assets.switchgear.settings import MIN_PRESSURE_KPA, SwitchgearSettings
from agewatch.assets.timeline import Held, Timeline, timeline
from agewatch.physics import HOURS_A_YEAR, Floats, arrhenius, sf6, switch_ageing, weibull
from agewatch.physics.life_forecast import Law
from agewatch_drivers.errors import InputError
from agewatch_drivers.readings import Series
from agewatch_drivers.times import HOUR_US, to_iso

# The lives are B10 lives.
FAILED_SHARE = 0.1
# Just above the paper's life test at 1.4. Held for two hours it costs 0.3 % of the life; twice rated would cost 19 %.
MAX_VOLTAGE_PU = 1.5
_OF_GAS_AND_SEALS = ("pressure", "gas", "liquefied", "leak", "lockout", "seal", "compression", "observed", "unobserved")


class Part(NamedTuple):
    name: str
    life_h: float
    shape: float
    initial_h: float
    law: tuple[float | None, ...] = ()
    """The settings that say what one aged hour is."""


class State(msgspec.Struct, frozen=True, array_like=True):
    held: Held = Held()
    accounts: tuple[Account, Account] = (Account(), Account())
    """Of the seals and of the insulation."""
    peak_voltage_kv: float = math.nan
    compression_set_pct: float = math.nan
    gas: GasState = GasState()
    overhauled_us: int | None = None
    awaited: tuple[tuple[str, int], ...] = ()
    """The logbook's events that lie after the latest reading."""
    initial_factors: dict[str, float] = {}
    """On each part's starting age, where that was given for an earlier law of ageing."""
    duties: tuple[Duty, Duty] = (Duty(), Duty())


def _renewed(old: Running, line: Timeline, rate: Floats, time_us: int, outages: Sequence[Span]) -> Running:
    """Return an account that starts again at a time, which may lie within a step or before the first reading."""
    since = line._replace(step_h=np.diff(np.maximum(line.times, time_us)) / HOUR_US)
    start = Account(unobserved_h=max(int(line.times[0]) - time_us, 0) / HOUR_US)
    new = start.run(since, rate[:-1] * since.step_h, outages)
    return Running(*(np.where(line.times < time_us, *columns) for columns in zip(old, new, strict=True)))


def _yes_or_no(answer: bool) -> str:
    return "yes" if answer else "no"


def _upper_bound(probability: float) -> str:
    return f"at most {math.ceil(probability * 1e4) / 100:.2f} %"


class Switchgear(Model[SwitchgearSettings, State]):
    settings_type = SwitchgearSettings
    state_type = State
    revision = 3
    has_health = True
    events = EVENTS | contacts.EVENTS
    sensors: Sequence[str] = alarms.SENSORS
    revocable = ("pressure_20c_kpa", "leak_pct_per_year")
    figures: Sequence[Figure] = (
        outlook.FIGURE,
        Figure("pressure_20c_kpa", "Pressure at 20 °C", "kPa", headline=True),
        Figure("pressure_kpa", "Pressure, measured", "kPa"),
        Figure("gas_c", "Gas temperature", "°C", "z.1f"),
        Figure("liquefied", "Gas liquefied", spell=_yes_or_no),
        Figure("leak_pct_per_year", "Leak", "% a year", "z,.2f", headline=True),
        Figure("leak_uncertainty_pct_per_year", "Leak uncertainty (95 %)", "% a year", ",.2f"),
        Figure("leak_allowance_pct_per_year", "Leak permitted", "% a year", ".2f"),
        Figure("leak_excessive", "Leak shown to be excessive", spell=_yes_or_no),
        Figure("lockout_at", "Lockout", spell=lambda moment: moment[:10]),
        Figure("seal_aged_h", "Seals aged", "h"),
        Figure("seal_life_used_pct", "Seals' B10 life used", "%", ".2f"),
        Figure("seal_failure_probability", "Seals' failure probability", spell=_upper_bound),
        Figure("compression_set_pct", "Compression set", "%"),
        Figure("insulation_aged_h", "Insulation aged", "h"),
        Figure("insulation_life_used_pct", "Insulation's B10 life used", "%", ".2f"),
        Figure("insulation_failure_probability", "Insulation's failure probability", spell=_upper_bound),
        Figure("observed_h", "Seals observed", "h"),
        Figure("unobserved_h", "Seals unobserved", "h"),
        Figure("life_used_pct", "Life used", "%", ".2f", headline=True),
        Figure("remaining_life_years", "Remaining B10 life", spell=spell_years),
    )
    method = (
        "Seals age with their temperature and insulation with its voltage, each against its B10 life. The leak is the "
        "trend of the gas density, which comes from the pressure and the temperature."
    )
    charts: Sequence[Chart] = (
        Chart(CHART, "kPa", {"pressure_20c_kpa": "At 20 °C", "pressure_kpa": "Measured"}),
        Chart("Leak", "% a year", {"leak_pct_per_year": "Leak"}),
        Chart("Temperatures", "°C", {"gas_c": "Gas", "seal_c": "Seals"}),
        Chart(
            "Life used, as estimated at the time",
            "%",
            {"seal_life_used_pct": "Seals", "insulation_life_used_pct": "Insulation"},
        ),
    )

    def __init__(self, settings: SwitchgearSettings) -> None:
        super().__init__(settings)
        self.gas = Gas(settings)
        laws = {
            "seal": (settings.seal_reference_c, settings.seal_halving_k, settings.seal_activation_energy_kj_mol),
            "insulation": (settings.rated_voltage_kv, settings.voltage_exponent),
        }
        self.parts = [
            Part(
                name,
                years * HOURS_A_YEAR,
                shape,
                settings.initial_aged_h if initial_h is None else initial_h,
                laws[name],
            )
            for name, years, shape, initial_h in (
                ("seal", settings.seal_life_years, settings.seal_shape, settings.initial_seal_aged_h),
                (
                    "insulation",
                    settings.insulation_life_years,
                    settings.insulation_shape,
                    settings.initial_insulation_aged_h,
                ),
            )
        ]
        given = settings.model_fields_set
        # A part with a starting age of its own may have been renewed, so the unit's date says nothing of it.
        self._pasts = {
            part.name: Past(None, part.initial_h)
            if f"initial_{part.name}_aged_h" in given
            else Past(settings.commissioned, part.initial_h if "initial_aged_h" in given else None)
            for part in self.parts
        }
        if any(past.basis(None) == UNKNOWN for past in self._pasts.values()):
            self.figures = since_monitoring(self.figures)
        if not settings.sf6:
            self.sensors = ("voltage_kv",)
            self.figures = [figure for figure in self.figures if not figure.key.startswith(_OF_GAS_AND_SEALS)]
            self.charts = (Chart("Life used", "%", {"insulation_life_used_pct": "Insulation"}),)
        seal, insulation = self.parts
        self._forecaster = Forecaster(
            {
                seal.name: (Law(self._seal_rate, forecast.SEAL_SEASON_K), seal.life_h),
                insulation.name: (forecast.insulation_law(settings.voltage_exponent), insulation.life_h),
            }
        )

    def alarm_rules(self) -> Sequence[Rule]:
        return alarms.rules(self.settings)

    def sensors_behind(self, name: str, trusted: Collection[str]) -> Collection[str]:
        if name not in self.sensors and name.startswith(("pressure", "gas", "liquefied", "leak", "lockout")):
            return "pressure_kpa", "gas_c"
        if name.startswith("seal"):
            return ("seal_c",) if "seal_c" in trusted else ("seal_c", "gas_c")
        if name.startswith("insulation"):
            return ("voltage_kv",)
        return () if name.startswith("compression_set") else super().sensors_behind(name, trusted)

    def make_aspects(self) -> Sequence[contacts.Contacts]:
        return [contacts.Contacts(self.settings.contacts)]

    def default_limits(self) -> Mapping[str, Limits]:
        limits = {
            "pressure_kpa": Limits(MIN_PRESSURE_KPA, sf6.MAX_KPA),
            "gas_c": Limits(-60, 120),
            "seal_c": Limits(-60, 120),
            "voltage_kv": Limits(0, MAX_VOLTAGE_PU * self.settings.rated_voltage_kv),
            "compression_set_pct": Limits(0, 100),
        }
        return limits if self.settings.sf6 else {"voltage_kv": limits["voltage_kv"]}

    def carry_over(self, state: State, before: Self) -> State:
        """A part that now ages by another law keeps the share of its life that is used."""
        accounts, duties, initial_factors = [], [], {}
        for account, duty, new, old in zip(state.accounts, state.duties, self.parts, before.parts, strict=True):
            factor = new.life_h / old.life_h if new.law != old.law else 1.0
            accounts.append(account.scaled(factor))
            duties.append(duty.scaled(factor))
            if new.initial_h == old.initial_h:
                initial_factors[new.name] = state.initial_factors.get(new.name, 1.0) * factor
        gas = self.gas.carry_over(state.gas, before.gas, state.held.time_us or 0)
        return msgspec.structs.replace(
            state, accounts=tuple(accounts), gas=gas, initial_factors=initial_factors, duties=tuple(duties)
        )

    def _seal_rate(self, seal_c: Floats) -> Floats:
        settings = self.settings
        if energy := settings.seal_activation_energy_kj_mol:
            return arrhenius.acceleration(seal_c, settings.seal_reference_c, energy)
        return switch_ageing.seal_rate(seal_c, settings.seal_reference_c, settings.seal_halving_k)

    def fold(self, state: State, readings: Mapping[str, Series]) -> tuple[State, list[Rows]]:
        settings = self.settings
        line = timeline(state.held, readings, settings.max_gap_us, self.holds_us)
        seal_c, voltage = line.signal("seal_c"), line.signal("voltage_kv")
        before_us, last_us = state.held.time_us or 0, int(line.times[-1])
        gas, results, found = self.gas.fold_checked(state.gas, line, self.logbook, before_us)
        events = [(name, time_us) for name, time_us, _ in self.logbook.events if time_us > before_us and name in EVENTS]
        overhauls = [time_us for name, time_us in events if name == OVERHAUL and time_us <= last_us]
        overhauled_us = overhauls[-1] if overhauls else state.overhauled_us
        rates = (
            self._seal_rate(np.where(np.isnan(seal_c) | found.bad_seal_c, found.gas_c, seal_c)),
            switch_ageing.insulation_rate(voltage / settings.rated_voltage_kv, settings.voltage_exponent),
        )
        accounts, duties = [], []
        for part, account, duty, rate in zip(self.parts, state.accounts, state.duties, rates, strict=True):
            running = account.run(line, rate[:-1] * line.step_h, self.logbook.outages)
            duties.append(duty.after(line.times, running, forecast.MONTHS_KEPT))
            initial_h = self._past(part, state).along(duties[-1], running)
            for time_us in overhauls if part.name == "seal" else ():
                running = _renewed(running, line, rate, time_us, self.logbook.outages)
                initial_h = np.where(line.times < time_us, initial_h, 0.0)
            results[f"{part.name}_aged_h"] = running.aged_h
            results[f"{part.name}_life_used_pct"] = running.used_h(initial_h) * (100 / part.life_h)
            results.setdefault("unobserved_h", running.unobserved_h)
            accounts.append(running.last())
        results["aged_h"] = results["seal_aged_h"]
        results["life_used_pct"] = np.fmax(results["seal_life_used_pct"], results["insulation_life_used_pct"])

        # A seal is measured at an overhaul, and that stands until the next, whatever max_gap is.
        sets = line.signal("compression_set_pct")
        if overhauled_us:
            series = readings.get("compression_set_pct") or Series.of((), ())
            sets = series.values[series.times > overhauled_us]
        sets = sets[~np.isnan(sets)]
        after = State(
            line.held,
            (accounts[0], accounts[1]),
            float(np.fmax.reduce(voltage, initial=state.peak_voltage_kv)),
            float(sets[-1]) if len(sets) else math.nan if overhauls else state.compression_set_pct,
            gas,
            overhauled_us,
            tuple(event for event in events if event[1] > last_us),
            state.initial_factors,
            (duties[0], duties[1]),
        )
        return after, [line.rows(results)]

    def _past(self, part: Part, state: State) -> Past:
        past = self._pasts[part.name]
        if part.name == "seal" and state.overhauled_us:
            return Past(None, 0.0)
        if past.given_h and part.name in state.initial_factors:
            return Past(None, past.given_h * state.initial_factors[part.name])
        return past

    def _least_known_past(self, state: State) -> Past:
        """Return the seals' past, unless that is given and the insulation, which is being followed, has another."""
        seal, insulation = (self._past(part, state) for part in self.parts)
        return insulation if seal.basis(None) == GIVEN and state.accounts[1].observed_h else seal

    def report(self, state: State) -> Report:
        held = state.held
        report = state.accounts[0].report()
        report |= self.gas.report(state.gas, held.value("pressure_kpa"), held.value("gas_c"), held.time_us or 0)
        shares, years = [], []
        for part, account, duty in zip(self.parts, state.accounts, state.duties, strict=True):
            used_h = account.used_h(initial_h := self._past(part, state).aged_h(duty, account))
            scale = weibull.scale_for(part.life_h, part.shape, FAILED_SHARE)
            shares.append(known(100 * used_h / part.life_h))
            years.append(account.remaining_years(initial_h, part.life_h))
            report |= {
                f"{part.name}_aged_h": account.aged_h,
                f"{part.name}_observed_h": account.observed_h,
                f"{part.name}_ageing_rate": account.mean_rate,
                f"{part.name}_life_used_pct": shares[-1],
                f"{part.name}_failure_probability": known(
                    float(weibull.failure_probability(used_h, part.shape, scale))
                ),
            }
        past, first_us = self._least_known_past(state), state.duties[0].first_us
        report["age_basis"] = past.basis(first_us)
        return report | {
            "forecast": self.forecast(state, report, AS_OBSERVED),
            "life_used_pct": max((share for share in shares if share is not None), default=None),
            "remaining_life_years": min((left for left in years if left is not None), default=None),
            "voltage_kv": known(held.value("voltage_kv")),
            "compression_set_pct": known(state.compression_set_pct),
            "notes": (report["notes"] if self.settings.sf6 else []) + self._notes(state) + past.notes(first_us),
        }

    def forecast(self, state: State, report: Report, what_if: WhatIf) -> Report | None:
        if what_if.load_growth_pct:
            raise InputError(
                "Load growth does not apply to switchgear, whose current is not known. "
                "Give the warming that it would bring as --ambient-k."
            )
        parts = {}
        for part, account, duty in zip(self.parts, state.accounts, state.duties, strict=True):
            past = self._past(part, state)
            parts[part.name] = standing(
                duty, account, part.life_h, past.aged_h(duty, account), past.service_h(duty.first_us)
            )
        if state.compression_set_pct >= self.settings.compression_set_limit_pct:
            parts["seal"] = used_up()
        found = self._forecaster(parts, state.held.time_us, report["age_basis"], what_if)
        return forecast.with_lockout(found, report, to_iso(state.held.time_us or 0)) if report["lockout_at"] else found

    def _notes(self, state: State) -> list[str]:
        settings, (seals, insulation) = self.settings, state.accounts
        notes = [f"The {name} of {to_iso(time_us)} counts from the next reading." for name, time_us in state.awaited]
        if state.overhauled_us:
            notes.append(f"The seals' age counts from the overhaul of {to_iso(state.overhauled_us)[:10]}.")
        if state.compression_set_pct >= settings.compression_set_limit_pct:
            limit = settings.compression_set_limit_pct
            notes.append(f"The compression set has reached its limit of {limit:g} %: replace the seals.")
        peak_pu = state.peak_voltage_kv / settings.rated_voltage_kv
        if math.isnan(peak_pu):
            notes.append("The insulation's ageing is not counted: it needs voltage_kv.")
        elif peak_pu > 1.2:
            notes.append(
                f"The voltage reached {peak_pu:.2f} times rated. Check that before trusting the insulation's age."
            )
        elif 0 < peak_pu < 0.62:
            notes.append(f"The voltage has never passed {peak_pu:.2f} times rated. Check that it is line to line.")
        notes += (seals if settings.sf6 else insulation).notes()
        if insulation.observed_h and insulation.observed_h < 0.9 * seals.observed_h:
            notes.append(f"The insulation's ageing rests on only {insulation.observed_h:,.1f} h of voltage readings.")
        return [*notes, "A passed life test shows only a least life, so the failure probabilities are upper bounds."]

    def tables(self, report: Report) -> list[Table]:
        added = Figure("gas_pct", "Gas added", spell="{:z.1f} % of a fill".format)
        rows = [[refill["time"][:10], added.text(refill["gas_pct"])] for refill in report["refills"]]
        return [Table("Refills", ["Date", "Gas added"], rows)] if rows else []

    def plots(self, report: Report) -> list[Plot]:
        return [*outlook.forecast_plots(report), *([self.gas.plot(report)] if self.settings.sf6 else [])]

    def health(self, state: State, report: Report, time_us: int) -> Subject | None:
        return health.subject(self.settings, report, time_us)

    def wear(self, report: Report) -> list[Wear]:
        return [
            Wear(
                name,
                used_pct / 100 * life_h,
                life_h,
                report[f"{name}_ageing_rate"],
                report[f"{name}_observed_h"],
                (shape, FAILED_SHARE),
            )
            for name, life_h, shape, *_ in self.parts
            if (used_pct := report[f"{name}_life_used_pct"]) is not None
        ]

    def urgency(self, report: Report) -> float:
        """Count a lockout now as 1, one in two years as a half, and the compression set as a share of its limit."""
        shares = [
            super().urgency(report),
            (report["compression_set_pct"] or 0) / self.settings.compression_set_limit_pct,
        ]
        if report["lockout_at"]:
            years = (time_us_of(report["lockout_at"]) - time_us_of(report["as_of"])) / HOUR_US / HOURS_A_YEAR
            shares.append(2 / (2 + max(years, 0)))
        return max(shares)
