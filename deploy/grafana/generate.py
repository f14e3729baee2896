"""The source of the dashboards. Edit this file and run it; the JSON beside it is what Grafana loads."""

import json
from pathlib import Path
from typing import Any

Json = dict[str, Any]

SOURCE = {"type": "influxdb", "uid": "agewatch-influxdb"}
# Grafana escapes a variable only where it may have several values, and only inside a regular expression.
SITE = '"site" =~ /^$site$/'
ASSET = f'{SITE} AND "asset" =~ /^$asset$/'
LIFE = (80, 100)
LEVELS = {"0": "cleared", "1": "warning", "2": "critical"}
GRADES = {"0": "healthy", "1": "warning", "2": "faulty"}
COLOURS = ("green", "orange", "red")


def target(query: str, form: str, alias: str = "") -> Json:
    return {"datasource": SOURCE, "rawQuery": True, "query": query, "resultFormat": form, "alias": alias}


def style(unit: str, limits: tuple[float, ...] = (), names: dict[str, str] | None = None) -> Json:
    steps = [{"color": colour, "value": value} for colour, value in zip(COLOURS, (None, *limits), strict=False)]
    mappings = [{"type": "value", "options": {key: {"text": text} for key, text in names.items()}}] if names else []
    return {"unit": unit, "thresholds": {"mode": "absolute", "steps": steps}, "mappings": mappings}


def panel(kind: str, title: str, size: tuple[int, int], targets: list[Json], defaults: Json, **more: Any) -> Json:
    return {
        "type": kind,
        "title": title,
        "datasource": SOURCE,
        "gridPos": {"w": size[0], "h": size[1]},
        "targets": [item | {"refId": chr(ord("A") + index)} for index, item in enumerate(targets)],
        "fieldConfig": {"defaults": defaults, "overrides": more.pop("overrides", [])},
    } | more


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
) -> Json:
    """Fields over time, by label. Each interval shows its peak unless `pick` says otherwise."""
    groups = ", ".join(f'"{tag}"' for tag in by)
    prefix = " ".join(f"$tag_{tag}" for tag in by[1:] or by)
    targets = [
        target(
            f'SELECT {pick}("{field}") FROM "{measurement}" WHERE {where} AND $timeFilter '
            f"GROUP BY time($__interval), {groups} fill(none)",
            "time_series",
            f"{prefix} {label}".strip(),
        )
        for label, field in fields.items()
    ]
    custom = {"showPoints": "auto", "thresholdsStyle": {"mode": "dashed" if limits else "off"}}
    return panel("timeseries", title, (12, 8), targets, style(unit, limits) | {"custom": custom})


def table(
    title: str,
    measurement: str,
    columns: dict[str, tuple[str, Json]],
    *,
    where: str = ASSET,
    by: tuple[str, ...] = ("site", "asset"),
    sort: tuple[str, bool] | None = None,
) -> Json:
    """The latest point of each series with its time, however old, whatever period the dashboard shows."""
    selected = ", ".join(f'"{field}" AS "{label}"' for label, (field, _) in columns.items())
    groups = ", ".join(f'"{tag}"' for tag in by)
    query = f'SELECT {selected} FROM "{measurement}" WHERE {where} GROUP BY {groups} ORDER BY time DESC LIMIT 1'
    overrides = []
    for label, (_, look) in columns.items():
        coloured = {"custom.cellOptions": {"type": "color-text"}} if len(look["thresholds"]["steps"]) > 1 else {}
        properties = [{"id": key, "value": value} for key, value in (look | coloured).items()]
        overrides.append({"matcher": {"id": "byName", "options": label}, "properties": properties})
    options = {"sortBy": [{"displayName": sort[0], "desc": sort[1]}] if sort else []}
    return panel("table", title, (24, 7), [target(query, "table")], {}, overrides=overrides, options=options)


def variable(name: str, query: str) -> Json:
    fixed = {"type": "query", "datasource": SOURCE, "refresh": 1, "sort": 1, "multi": True, "includeAll": True}
    return {"name": name, "label": name.capitalize(), "query": query, "current": {"value": "$__all"}} | fixed


def dashboard(name: str, title: str, period: str, panels: list[Json], assets_of: str = "") -> Json:
    x = y = 0
    for number, item in enumerate(panels, 1):
        place = item["gridPos"]
        if x + place["w"] > 24:
            x, y = 0, y + 8
        item |= {"id": number, "gridPos": place | {"x": x, "y": y}}
        x += place["w"]
    origin = f' FROM "{assets_of}"' if assets_of else ""
    alarms = f'SELECT "message", "state" FROM "alarm" WHERE {ASSET if assets_of == name else SITE} AND $timeFilter'
    annotation = {"name": "Alarms", "datasource": SOURCE, "enable": True, "iconColor": "red"}
    return {
        "uid": f"agewatch-{name}",
        "title": title,
        "tags": ["agewatch"],
        "schemaVersion": 39,
        "refresh": "1m",
        "graphTooltip": 1,
        "time": {"from": f"now-{period}", "to": "now"},
        "links": [{"type": "dashboards", "tags": ["agewatch"], "title": "agewatch"}],
        "templating": {
            "list": [
                variable("site", 'SHOW TAG VALUES WITH KEY = "site"'),
                variable("asset", f'SHOW TAG VALUES{origin} WITH KEY = "asset" WHERE {SITE}'),
            ]
        },
        "annotations": {"list": [annotation | {"query": alarms, "textColumn": "message", "tagsColumn": "state"}]},
        "panels": panels,
    }


def remaining_life() -> Json:
    over = {"type": "range", "options": {"from": 100, "to": 1e300, "result": {"text": "over 100 years"}}}
    return style("suffix: years") | {"mappings": [over], "decimals": 1}


def transformers() -> Json:
    columns = {
        "Hot spot": ("hot_spot_c", style("celsius", (120, 140))),
        "Hot spot from": ("evidence", style("string")),
        "Load": ("load_pu", style("suffix: pu", (1, 1.3))),
        "Aged": ("aged_h", style("suffix: h")),
        "Life used": ("life_used_pct", style("percent", LIFE)),
        "Remaining life": ("remaining_life_years", remaining_life()),
    }
    return table("Transformers (thermal ageing only)", "transformer", columns, sort=("Life used", True))


def cables() -> Json:
    columns = {
        "Mean": ("mean_c", style("celsius")),
        "Effective": ("effective_c", style("celsius")),
        "Equivalent age": ("aged_h", style("suffix: h")),
        "Life used": ("life_used_pct", style("percent", LIFE)),
        "Remaining life": ("remaining_life_years", remaining_life()),
    }
    return table("Cables", "cable", columns, sort=("Life used", True))


def stators() -> Json:
    columns = {
        "Worst DMD²": ("worst_dmd2", style("none")),
        "Bars at warning": ("warning_bars", style("none", (1,))),
        "Faulty bars": ("faulty_bars", style("none", (1, 1))),
    }
    return table("Stators", "stator", columns, sort=("Worst DMD²", True))


def switches() -> Json:
    columns = {
        "Pressure at 20 °C": ("pressure_20c_kpa", style("suffix: kPa")),
        "Leak": ("leak_pct_per_year", style("suffix: % a year")),
        "Seal life used": ("seal_life_used_pct", style("percent", LIFE)),
        "Insulation life used": ("insulation_life_used_pct", style("percent", LIFE)),
    }
    return table("Switchgear", "switchgear", columns, sort=("Leak", True))


def dashboards() -> dict[str, Json]:
    alarm = {"Level": ("level", style("none", (1, 2), LEVELS)), "Message": ("message", style("string"))}
    fleet = [
        table("Alarms", "alarm", alarm, where=SITE, by=("site", "asset", "name"), sort=("Level", True)),
        transformers(),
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
        chart("Unobserved time", "transformer", {"": "unobserved_h"}, "suffix: h", pick="last"),
    ]
    cable = [
        cables(),
        chart("Temperature", "cable", {"": "temperature_c", "mean": "mean_c", "effective": "effective_c"}, "celsius"),
        chart("Life used", "cable", {"": "life_used_pct"}, "percent", LIFE, pick="last"),
    ]
    bars = {"DMD²": ("dmd2", style("none")), "Grade": ("grade_level", style("none", (1, 2), GRADES))}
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
    ]
    ranking = {
        "Rank": ("rank", style("none")),
        "Saved by replacing": ("customer_hours_saved", style("suffix: customer-hours a year")),
        "Failures, as aged": ("failures_per_year", style("suffix: a year")),
        "Failures, as designed": ("failures_per_year_designed", style("suffix: a year")),
    }
    network = [table("Replacement ranking", "network_ranking", ranking, sort=("Rank", False))]
    for title, field, unit in (
        ("SAIDI", "saidi_h", "suffix: h a year"),
        ("SAIFI", "saifi", "suffix: a year"),
        ("Energy not supplied", "ens_mwh", "suffix: MWh a year"),
    ):
        fields = {"as aged": field, "as designed": f"{field}_designed"}
        network.append(chart(title, "network", fields, unit, pick="last", where=SITE, by=("site",)))
    return {
        "fleet": dashboard("fleet", "Fleet", "7d", fleet),
        "transformer": dashboard("transformer", "Transformers", "7d", transformer, "transformer"),
        "cable": dashboard("cable", "Cables", "2y", cable, "cable"),
        "stator": dashboard("stator", "Stators", "15y", stator, "stator"),
        "switchgear": dashboard("switchgear", "Switchgear", "1y", switchgear, "switchgear"),
        "network": dashboard("network", "Network reliability", "90d", network, "network_ranking"),
    }


if __name__ == "__main__":
    for name, content in dashboards().items():
        text = json.dumps(content, indent=1, ensure_ascii=False) + "\n"
        (Path(__file__).parent / "dashboards" / f"{name}.json").write_text(text, encoding="utf-8")
