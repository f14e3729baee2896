"""The source of the dashboards. Edit this file and run it; the JSON beside it is what Grafana loads.

To add a panel, put a `chart` or a `table` into a dashboard's list in `dashboards`. The builders are those of
grafana-foundation-sdk, which is generated from Grafana's schema, so a misspelt option fails here.
"""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Self

from grafana_foundation_sdk.builders import common, timeseries
from grafana_foundation_sdk.builders import dashboard as build
from grafana_foundation_sdk.builders import table as tables
from grafana_foundation_sdk.cog.builder import Builder
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.cog.variants import Dataquery
from grafana_foundation_sdk.models import common as choices
from grafana_foundation_sdk.models import dashboard as model

Json = dict[str, Any]
Panel = timeseries.Panel | tables.Panel

SOURCE = {"type": "influxdb", "uid": "agewatch-influxdb"}
SOURCE_REF = choices.DataSourceRef.from_json(SOURCE)
# Grafana escapes a variable only where it may have several values, and only inside a regular expression.
SITE = '"site" =~ /^$site$/'
ASSET = f'{SITE} AND "asset" =~ /^$asset$/'
ASSET_OR_DAEMON = f"""{SITE} AND ("asset" =~ /^$asset$/ OR "asset" = '')"""
LIFE = (80, 100)
LEVELS = {"0": "cleared", "1": "warning", "2": "critical"}
GRADES = {"0": "healthy", "1": "warning", "2": "faulty"}
GAS_STATUSES = {1: "usual", 2: "watch", 3: "investigate"}
AGED_RANGE = {"aged": "aged_h", "at least": "aged_low_h", "at most": "aged_high_h"}
COLOURS = ("green", "orange", "red")


@dataclass
class InfluxQL(Dataquery, Builder[Dataquery]):
    """A raw query, as its own builder. The SDK has none for InfluxDB."""

    query: str
    ref_id: str = "A"
    options: Json = field(default_factory=dict)

    def build(self) -> Self:
        return self

    def to_json(self) -> Json:
        return {"datasource": SOURCE, "refId": self.ref_id, "rawQuery": True, "query": self.query} | self.options


class Style(NamedTuple):
    unit: str
    limits: tuple[float, ...] = ()
    """The values from which it is orange, and red."""
    mappings: tuple[model.ValueMapping, ...] = ()
    decimals: int | None = None

    def thresholds(self) -> build.ThresholdsConfig:
        steps = [model.Threshold(value, colour) for value, colour in zip((None, *self.limits), COLOURS, strict=False)]
        return build.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(steps)

    def properties(self) -> list[model.DynamicConfigValue]:
        values = {"unit": self.unit, "thresholds": self.thresholds().build(), "mappings": self.mappings}
        if self.decimals is not None:
            values["decimals"] = self.decimals
        if self.limits:
            values["custom.cellOptions"] = choices.TableColorTextCellOptions()
        return [model.DynamicConfigValue(key, value) for key, value in values.items()]


def named(names: dict[str, str]) -> Style:
    """The style of a level from 0 to 2, shown as a word."""
    words = model.ValueMap({level: model.ValueMappingResult(text) for level, text in names.items()})
    return Style("none", (1, 2), (words,))


def remaining_life() -> Style:
    over = model.RangeMap(model.DashboardRangeMapOptions(100, 1e300, model.ValueMappingResult("over 100 years")))
    return Style("suffix: years", mappings=(over,), decimals=1)


def origin(measurement: str) -> str:
    """Name a measurement in the daemon's retention policy. An empty name is the database's default policy."""
    return f'"$policy"."{measurement}"'


def chart(
    title: str,
    measurement: str,
    fields: dict[str, str],
    unit: str,
    limits: tuple[float, ...] = (),
    *,
    pick: str = "max",
    where: str = ASSET,
    by: tuple[str, ...] = ("site", "asset"),
) -> Panel:
    """Fields over time, by label. Each interval shows its peak unless `pick` says otherwise."""
    groups = ", ".join(f'"{tag}"' for tag in by)
    prefix = " ".join(f"$tag_{tag}" for tag in by[1:] or by)
    lines = choices.GraphThresholdsStyleMode.DASHED if limits else choices.GraphThresholdsStyleMode.OFF
    panel = timeseries.Panel().title(title).datasource(SOURCE_REF).span(12).height(8)
    panel.unit(unit).thresholds(Style(unit, limits).thresholds()).show_points(choices.VisibilityMode.AUTO)
    panel.thresholds_style(common.GraphThresholdsStyleConfig().mode(lines))
    panel.legend(common.VizLegendOptions().show_legend(True))
    for index, (label, name) in enumerate(fields.items()):
        query = (
            f'SELECT {pick}("{name}") FROM {origin(measurement)} WHERE {where} AND $timeFilter '
            f"GROUP BY time($__interval), {groups} fill(none)"
        )
        options = {"resultFormat": "time_series", "alias": f"{prefix} {label}".strip()}
        panel.with_target(InfluxQL(query, chr(ord("A") + index), options))
    return panel


def table(
    title: str,
    measurement: str,
    columns: dict[str, tuple[str, Style]],
    *,
    where: str = ASSET,
    by: tuple[str, ...] = ("site", "asset"),
    sort: tuple[str, bool] | None = None,
) -> Panel:
    """The latest point of each series with its time, however old, whatever period the dashboard shows.

    `by` must name every tag that tells two series apart, or the latest of them hides the others.
    """
    selected = ", ".join(f'"{name}" AS "{label}"' for label, (name, _) in columns.items())
    groups = ", ".join(f'"{tag}"' for tag in by)
    query = f"SELECT {selected} FROM {origin(measurement)} WHERE {where} GROUP BY {groups} ORDER BY time DESC LIMIT 1"
    panel = tables.Panel().title(title).datasource(SOURCE_REF).span(24).height(7)
    panel.with_target(InfluxQL(query, options={"resultFormat": "table"}))
    for label, (_, style) in columns.items():
        panel.override_by_name(label, style.properties())
    if sort:
        panel.sort_by([common.TableSortByFieldState().display_name(sort[0]).desc(sort[1])])
    return panel


def variable(name: str, query: str, *, several: bool = True) -> build.QueryVariable:
    found = build.QueryVariable(name).label(name.capitalize()).datasource(SOURCE_REF).query(query)
    found.refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED).sort(model.VariableSort.ALPHABETICAL_ASC)
    if several:
        found.multi(True).include_all(True).current(model.VariableOption(text="All", value="$__all"))
    return found


def listed(measurement: str, key: str, condition: str) -> str:
    """A query for the assets whose latest value of a field meets a condition.

    "All" stands for the assets that it gives, so the others leave every panel.
    """
    latest = f'SELECT last("{key}") AS "{key}", last("id") AS "id" FROM {origin(measurement)}'
    latest += f' WHERE {SITE} AND time <= now() GROUP BY "site", "asset"'
    return f'SELECT "id" FROM ({latest}) WHERE "{key}" {condition}'


def dashboard(name: str, title: str, period: str, panels: list[Panel], assets: str = "") -> Json:
    """`assets` is the query for the dashboard's assets. By default, they are those of the kind `name`."""
    alarms = InfluxQL(
        f'SELECT "message", "state" FROM {origin("alarm")} '
        f"WHERE {ASSET_OR_DAEMON if assets else ASSET} AND $timeFilter",
        options={"fromAnnotations": True, "queryType": "tags", "textColumn": "message", "tagsColumn": "state"},
    )
    board = (
        build.Dashboard(title)
        .uid(f"agewatch-{name}")
        .tags(["agewatch"])
        .refresh("1m")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .time(f"now-{period}", "now")
        .link(build.DashboardLink("agewatch").type(model.DashboardLinkType.DASHBOARDS).tags(["agewatch"]))
        .with_variable(variable("policy", 'SHOW TAG VALUES FROM "roster" WITH KEY = "policy"', several=False))
        .with_variable(variable("site", 'SHOW TAG VALUES WITH KEY = "site"'))
        .with_variable(variable("asset", assets or listed("roster", "kind", f"= '{name}'")))
        .annotation(build.AnnotationQuery().name("Alarms").datasource(SOURCE_REF).icon_color("red").target(alarms))
    )
    for number, panel in enumerate(panels, 1):
        board.with_panel(panel.id(number))
    return json.loads(json.dumps(board.build(), cls=JSONEncoder))


def transformers() -> Panel:
    columns = {
        "Hot spot": ("hot_spot_c", Style("celsius", (120, 140))),
        "Hot spot from": ("evidence", Style("string")),
        "Load": ("load_pu", Style("suffix: pu", (1, 1.3))),
        "Aged": ("aged_h", Style("suffix: h")),
        "Aged, at most": ("aged_high_h", Style("suffix: h")),
        "Sensors in doubt": ("doubted", Style("none", (1,))),
        "Life used": ("life_used_pct", Style("percent", LIFE)),
        "Remaining life": ("remaining_life_years", remaining_life()),
    }
    return table("Transformers (thermal ageing only)", "transformer", columns, sort=("Life used", True))


def windings_and_cooling() -> list[Panel]:
    def each(field: str) -> dict[str, str]:
        return {winding: f"{winding}_{field}" for winding in ("hv", "mv", "lv")}

    loads = each("load_pu") | {"by the losses": "oil_load_pu"}
    return [
        chart("Hot spot of each winding", "transformer", each("hot_spot_c"), "celsius", (120, 140)),
        chart("Load of each winding", "transformer", loads, "suffix: pu", (1, 1.3)),
        chart("Aged, each winding", "transformer", each("aged_h"), "suffix: h", pick="last"),
        chart("Cooling stage under a thermostat", "transformer", {"": "stage_in_force"}, "none"),
    ]


def gas() -> Panel:
    words = model.ValueMap({str(n): model.ValueMappingResult(f"{n}, {word}") for n, word in GAS_STATUSES.items()})
    columns = {"Gas status": ("gas_status", Style("none", (2, 3), (words,)))}
    return table("Dissolved gas", "transformer", columns, sort=("Gas status", True))


def health() -> list[Panel]:
    columns = {
        "Score": ("score", Style("none", (5.5, 8), decimals=1)),
        "Band": ("band", Style("string")),
        "Driven by": ("driven_by", Style("string")),
        "Failures a year": ("failures_per_year", Style("none", decimals=4)),
    }
    return [
        table("Health", "health", columns, sort=("Score", True)),
        chart("Health score", "health", {"": "score"}, "none", (5.5, 8)),
    ]


def oil() -> list[Panel]:
    def both(*gases: str) -> dict[str, str]:
        sources = {"monitor": "", "laboratory": "lab_"}
        return {f"{gas}, {name}": f"{prefix}{gas.lower()}_ppm" for gas in gases for name, prefix in sources.items()}

    return [
        gas(),
        chart("Gas status", "transformer", {"": "gas_status"}, "none", (2, 3)),
        chart("Hydrogen", "transformer", both("H2"), "ppm", pick="median"),
        chart("Gases of heat", "transformer", both("CH4", "C2H6", "C2H4"), "ppm", pick="median"),
        chart("Acetylene", "transformer", both("C2H2"), "ppm", pick="median"),
        chart("Carbon oxides", "transformer", both("CO", "CO2"), "ppm", pick="median"),
        chart("Water in oil", "transformer", both("Water"), "ppm", (30, 40), pick="median"),
        chart("Acidity", "transformer", {"": "lab_acidity_mg_g"}, "suffix: mg KOH/g", (0.15, 0.3)),
        chart("Breakdown voltage", "transformer", {"": "lab_breakdown_kv"}, "suffix: kV", pick="min"),
        chart("Furan", "transformer", {"2-FAL": "lab_furan_ppm"}, "ppm"),
        chart("DP of the paper, from each sample's furan", "transformer", {"": "furan_dp"}, "none", pick="min"),
        chart("DP with water and air (estimate)", "transformer", {"": "dp_est"}, "none", pick="min"),
        chart("Water in paper (estimate)", "transformer", {"": "paper_water_est_pct"}, "percent"),
        chart("Margin to bubbling (estimate)", "transformer", {"": "bubbling_margin_est_k"}, "suffix: K", pick="min"),
    ]


def cables() -> Panel:
    columns = {
        "Mean": ("mean_c", Style("celsius")),
        "Effective": ("effective_c", Style("celsius")),
        "Equivalent age": ("aged_h", Style("suffix: h")),
        "Equivalent age, at most": ("aged_high_h", Style("suffix: h")),
        "Sensors in doubt": ("doubted", Style("none", (1,))),
        "Life used": ("life_used_pct", Style("percent", LIFE)),
        "Remaining life": ("remaining_life_years", remaining_life()),
    }
    return table("Cables", "cable", columns, sort=("Life used", True))


def stators() -> Panel:
    columns = {
        "Worst DMD²": ("worst_dmd2", Style("none")),
        "Bars at warning": ("warning_bars", Style("none", (1,))),
        "Faulty bars": ("faulty_bars", Style("none", (1, 1))),
    }
    return table("Stators", "stator", columns, sort=("Worst DMD²", True))


def switches() -> Panel:
    columns = {
        "Pressure at 20 °C": ("pressure_20c_kpa", Style("suffix: kPa")),
        "Leak": ("leak_pct_per_year", Style("suffix: % a year")),
        "Sensors in doubt": ("doubted", Style("none", (1,))),
        "Seal life used": ("seal_life_used_pct", Style("percent", LIFE)),
        "Insulation life used": ("insulation_life_used_pct", Style("percent", LIFE)),
    }
    return table("Switchgear", "switchgear", columns, sort=("Leak", True))


def tap_changers_and_faults() -> list[Panel]:
    taps = {
        "Operations": ("operations", Style("none")),
        "Overhaul interval used": ("interval_used_pct", Style("percent", (90, 100))),
        "A day": ("per_day", Style("none", decimals=1)),
    }
    faults = {
        "Faults": ("faults", Style("none")),
        "Unmeasured": ("unmeasured_faults", Style("none", (1,))),
        "Duty, at least": ("duty_at_least_pct", Style("percent", LIFE)),
    }
    duties = {phase.upper(): f"duty_{phase}_pct" for phase in ("l1", "l2", "l3")}
    return [
        table("Tap changers", "transformer", taps, sort=("Overhaul interval used", True)),
        table("Through-faults", "transformer", faults, sort=("Duty, at least", True)),
        chart("Tap position", "transformer", {"": "tap_position"}, "none", pick="last"),
        chart("Through-fault duty, at least", "transformer", duties, "percent", LIFE, pick="last"),
    ]


def breaker_contacts() -> list[Panel]:
    columns = {
        "Wear, at least": ("wear_at_least_pct", Style("percent", LIFE)),
        "Operations": ("operations", Style("none")),
        "At an unknown current": ("unmeasured_operations", Style("none", (1,))),
        "Overhaul interval used": ("interval_used_pct", Style("percent", (90, 100))),
    }
    poles = {phase.upper(): f"wear_{phase}_pct" for phase in ("l1", "l2", "l3")}
    return [
        table("Breaker contacts", "switchgear", columns, sort=("Wear, at least", True)),
        chart("Contact wear, at least", "switchgear", poles, "percent", LIFE, pick="last"),
    ]


def dashboards() -> dict[str, Json]:
    alarm = {"Level": ("level", named(LEVELS)), "Message": ("message", Style("string"))}
    by_alarm = ("site", "asset", "name", "source")
    fleet = [
        table("Alarms", "alarm", alarm, where=ASSET_OR_DAEMON, by=by_alarm, sort=("Level", True)),
        *health(),
        transformers(),
        gas(),
        cables(),
        stators(),
        switches(),
    ]
    temperatures = {"hot spot": "hot_spot_c", "top oil": "top_oil_c", "top oil, modelled": "top_oil_model_c"}
    ratings = {"30 minutes": "load_30min_pu", "2 hours": "load_2h_pu", "24 hours": "load_24h_pu"}
    transformer = [
        transformers(),
        chart("Temperatures", "transformer", temperatures | {"ambient": "ambient_c"}, "celsius", (120, 140)),
        chart("Load", "transformer", {"": "load_pu"}, "suffix: pu", (1, 1.3)),
        chart("Ageing rate", "transformer", {"F_AA": "faa", "F_EQA": "feqa"}, "none", (1,)),
        chart("Life used", "transformer", {"": "life_used_pct"}, "percent", LIFE, pick="last"),
        chart("Load that can be carried", "rating", ratings, "suffix: pu", pick="min"),
        chart("Aged, and the range that doubts leave", "transformer", AGED_RANGE, "suffix: h", pick="last"),
        chart("Sensors in doubt", "transformer", {"": "doubted"}, "none", (1,)),
        chart("Unobserved time", "transformer", {"": "unobserved_h"}, "suffix: h", pick="last"),
        *windings_and_cooling(),
        *tap_changers_and_faults(),
    ]
    cable = [
        cables(),
        chart("Temperature", "cable", {"": "temperature_c", "mean": "mean_c", "effective": "effective_c"}, "celsius"),
        chart("Life used", "cable", {"": "life_used_pct"}, "percent", LIFE, pick="last"),
        chart("Aged, and the range that doubts leave", "cable", AGED_RANGE, "suffix: h", pick="last"),
    ]
    bars = {"DMD²": ("dmd2", Style("none")), "Grade": ("grade_level", named(GRADES))}
    by_bar = ("site", "asset", "bar")
    stator = [
        stators(),
        table("Bars", "stator", bars, by=by_bar, sort=("DMD²", True)),
        chart("DMD² of each bar", "stator", {"": "dmd2"}, "none", by=by_bar),
        chart("Wet bars", "stator", {"warning": "warning_bars", "faulty": "faulty_bars"}, "none", (1,)),
    ]
    pressures = {"at 20 °C": "pressure_20c_kpa", "as read": "pressure_kpa"}
    lives = {"seals": "seal_life_used_pct", "insulation": "insulation_life_used_pct"}
    switchgear = [
        switches(),
        chart("Gas pressure, absolute", "switchgear", pressures, "suffix: kPa", pick="mean"),
        chart("Leak rate", "switchgear", {"": "leak_pct_per_year"}, "suffix: % a year", pick="last"),
        chart("Gas temperature", "switchgear", {"": "gas_c"}, "celsius", pick="mean"),
        chart("B10 life used", "switchgear", lives, "percent", LIFE, pick="last"),
        *breaker_contacts(),
    ]
    ranking = {
        "Rank": ("rank", Style("none")),
        "Saved by replacing": ("customer_hours_saved", Style("suffix: customer-hours a year")),
        "Failures, as aged": ("failures_per_year", Style("suffix: a year")),
        "Failures, as designed": ("failures_per_year_designed", Style("suffix: a year")),
        "In doubt": ("doubted", named({"0": "no", "1": "yes"})),
    }
    network = [table("Replacement ranking", "network_ranking", ranking, sort=("Rank", False))]
    for title, name, unit in (
        ("SAIDI", "saidi_h", "suffix: h a year"),
        ("SAIFI", "saifi", "suffix: a year"),
        ("Energy not supplied", "ens_mwh", "suffix: MWh a year"),
    ):
        fields = {"as aged": name, "as designed": f"{name}_designed"}
        network.append(chart(title, "network", fields, unit, pick="last", where=SITE, by=("site",)))
    return {
        "fleet": dashboard("fleet", "Fleet", "7d", fleet, listed("roster", "kind", "!= 'removed'")),
        "transformer": dashboard("transformer", "Transformers", "7d", transformer),
        "oil": dashboard("oil", "Transformer oil", "3y", oil(), listed("roster", "kind", "= 'transformer'")),
        "cable": dashboard("cable", "Cables", "2y", cable),
        "stator": dashboard("stator", "Stators", "15y", stator),
        "switchgear": dashboard("switchgear", "Switchgear", "1y", switchgear),
        "network": dashboard(
            "network", "Network reliability", "90d", network, listed("network_ranking", "ranked", "= 1")
        ),
    }


if __name__ == "__main__":
    for name, content in dashboards().items():
        text = json.dumps(content, indent=1, ensure_ascii=False) + "\n"
        (Path(__file__).parent / "dashboards" / f"{name}.json").write_text(text, encoding="utf-8")
