"""The report as a workbook. Numbers and dates are real ones, and all else is written as text, never as a formula."""

import contextlib
import io
import math
import re
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, tzinfo
from typing import Any, NamedTuple

from agewatch.assets import showing
from agewatch.assets.outlook import QUANTILES
from agewatch.ledger.logbook import summary
from agewatch.reporting.contents import Chapter, Contents, concerns, flattened, printable, settings_of, shortfalls
from agewatch.web import fleet
from agewatch.web.wording import time_of
from agewatch_drivers.times import to_datetime

Row = dict[str, Any]
"""Values by their columns' headings."""

_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:[\d.]+(Z|[+-]\d\d:\d\d)")
_WIDEST = 60
_HEALTH = {
    "Health score": "score",
    "Health band": "band",
    "Health driven by": "driven_by",
    "Failures a year": "failures_per_year",
}


class _Formats(NamedTuple):
    heading: object
    date: object
    number: object
    quoted: object


def as_workbook(contents: Contents) -> bytes:
    import xlsxwriter

    chapters = contents.chapters.values()
    sheets: dict[str, Iterable[Row]]
    sheets = {"Attention": _attention(contents), "Fleet": _fleet(contents), "Groups": _groups(contents)}
    for title, rows_of in _BY_ASSET.items():
        sheets[title] = [{"Asset": chapter.asset.id} | row for chapter in chapters for row in rows_of(chapter)]
    sheets["About"] = _about(contents)
    file = io.BytesIO()
    with xlsxwriter.Workbook(file, {"in_memory": True}) as book:
        formats = _Formats(
            heading=book.add_format({"bold": True, "text_wrap": True, "valign": "top", "bottom": 1}),
            date=book.add_format({"num_format": "yyyy-mm-dd hh:mm"}),
            number=book.add_format({"num_format": "#,##0.00##"}),
            # This keeps a text such as "=1+1" from becoming a formula when somebody edits its cell.
            quoted=book.add_format({"quote_prefix": True}),
        )
        for title, rows in sheets.items():
            _write_sheet(book.add_worksheet(title), list(rows), formats, contents.site.daemon.timezone)
    return file.getvalue()


def _write_sheet(sheet: Any, rows: list[Row], formats: _Formats, zone: tzinfo) -> None:
    headings = list(dict.fromkeys(heading for row in rows for heading in row))
    if not rows:
        sheet.write_string(0, 0, "None")
        return
    for column, heading in enumerate(headings):
        sheet.write_string(0, column, heading, formats.heading)
        width = 14
        for number, value in enumerate((row.get(heading) for row in rows), 1):
            if isinstance(value, datetime):
                sheet.write_datetime(number, column, value.astimezone(zone).replace(tzinfo=None), formats.date)
                width = max(width, 17)
            elif isinstance(value, bool):
                sheet.write_boolean(number, column, value)
            elif isinstance(value, int | float) and math.isfinite(value):
                sheet.write_number(number, column, value, formats.number if value % 1 else None)
            elif value is not None and (text := _text(value)):
                sheet.write_string(number, column, text, formats.quoted if text.lstrip()[:1] in "=+-@" else None)
                width = max(width, min(len(text) + 1, _WIDEST))
        sheet.set_column(column, column, width)
    sheet.freeze_panes(1, 0)
    sheet.autofilter(0, 0, len(rows), len(headings) - 1)


def _text(value: object) -> str:
    text = printable(", ".join(map(str, value)) if isinstance(value, list | tuple) else str(value))
    # XlsxWriter would take this for its own markup of rich text, and write it unescaped.
    return f" {text}" if text.startswith("<r>") else text


def _date(moment: str | int | None) -> datetime | None:
    return None if moment is None else to_datetime(time_of(moment))


def _typed(value: object) -> object:
    """Return a time that the status spells out as a date. The year 1900 is a spreadsheet's first."""
    if isinstance(value, str) and _ISO_TIME.fullmatch(value):
        with contextlib.suppress(ValueError):
            if 1900 < (moment := datetime.fromisoformat(value)).year < 9999:
                return moment.astimezone(UTC)
    return value


def _years(life: fleet.Life | None, percentile: str) -> float | str:
    if life is None:
        return "not known"
    years: float = getattr(life, percentile)
    return life.spell(years) if math.isinf(years) else years


def _attention(contents: Contents) -> Iterator[Row]:
    def row(level: str, name: str | None, when: str, message: str) -> Row:
        title = contents.chapters[name].asset.report["name"] if name else None
        return {"Level": fleet.LEVELS[level], "Asset": name, "Name": title, "Of": when, "Why": message}

    found: list[tuple[str, str | None, str, str]]
    found = [(one["level"], None, "now", one["message"]) for one in contents.status["alarms"] if not one["asset"]]
    found += [(one.level, name, *one[1:]) for name, chapter in contents.chapters.items() for one in concerns(chapter)]
    found += [("unknown", one.id, "data", f"{lack}.") for lack, some in shortfalls(contents).items() for one in some]
    return (row(*one) for one in sorted(found, key=lambda one: list(fleet.LEVELS).index(one[0])))


def _fleet(contents: Contents) -> Iterator[Row]:
    for rank, chapter in enumerate(contents.chapters.values(), 1):
        asset, life, used = chapter.asset, fleet.life_of(chapter.asset), chapter.used
        yield {
            "Rank": rank,
            "Asset": asset.id,
            **{key.capitalize(): asset.report[key] for key in ("name", "group", "kind")},
            "State now": fleet.LEVELS[asset.level],
            "As of": _date(asset.as_of),
            **{f"Remaining life {key} (years)": _years(life, key) for key in QUANTILES},
            "Forecast": life and life.text,
            **{heading: (asset.report.get("health") or {}).get(key) for heading, key in _HEALTH.items()},
            "Aged in the period (h)": used and used.aged_h,
            "Life used in the period (%)": used and used.life_pct,
            "Observed in the period (h)": chapter.observed_h,
            "Coverage of the period (%)": chapter.coverage_pct,
            "Worst level in the period": chapter.level,
            "Doubts in the period": len(chapter.doubts),
            "Problem": chapter.problem,
        }


def _groups(contents: Contents) -> Iterator[Row]:
    assets = [chapter.asset for chapter in contents.chapters.values()]
    for total in [*fleet.by_group(assets), fleet.Total("All", assets)]:
        chapters = contents.members(total)
        shares = [used.life_pct for one in chapters if (used := one.used) and used.life_pct is not None]
        yield {
            "Group": total.title,
            "Assets": len(chapters),
            **{f"{label} now": total.levels[level] for level, label in fleet.LEVELS.items()},
            "Shortest remaining life (years)": _years(total.shortest, "p50"),
            f"May end in {fleet.SOON_YEARS} years": total.ending_soon,
            "Life not known": total.life_not_known,
            "Beyond limits in the period": sum(bool(one.level) for one in chapters),
            "Most life used in the period (%)": max(shares, default=None),
            "Life used not known": len(chapters) - len(shares),
        }


def _ageing(chapter: Chapter) -> Iterator[Row]:
    for part, replaced_at, aged_h, life_pct in chapter.ageing:
        yield {"Part": part, "Unit replaced": _date(replaced_at), "Aged (h)": aged_h, "Life used (%)": life_pct}


def _extremes(chapter: Chapter) -> Iterator[Row]:
    for label, unit, low, high in chapter.extremes.values():
        # Outlines keep seven digits.
        yield {"Quantity": label, "Unit": unit, "Lowest": float(f"{low:.7g}"), "Highest": float(f"{high:.7g}")}


def _figures(chapter: Chapter) -> Iterator[Row]:
    for figure, whole in chapter.asset.figures if chapter.asset.has_charts and not chapter.problem else ():
        for key, value in flattened(whole, figure.key):
            if not isinstance(value, list):
                yield {"Figure": figure.label, "Key": key, "Value": _typed(value), "Unit": figure.unit}


def _tables(chapter: Chapter) -> Iterator[Row]:
    """Yield the cells of a kind's own tables, a row each, since no two tables have the same columns."""
    asset = chapter.asset
    tables = showing.tables(asset.model, asset.report) if asset.has_charts and not chapter.problem else []
    for title, header, rows in tables:
        for first, *cells in rows:
            for index, cell in enumerate(cells, 1):
                value = float(cell.replace(",", "")) if re.fullmatch(r"-?\d+(,\d{3})*(\.\d+)?", cell) else cell
                yield {"Table": title, "Row": first, "Column": header[index] if header else None, "Value": value}


def _alarms(chapter: Chapter) -> Iterator[Row]:
    for line in chapter.alarms:
        level = line.get("action", line["level"])
        yield {"Time": _date(line["time"]), "Alarm": line["name"], "Level": level, "Message": line["message"]}


def _excursions(chapter: Chapter) -> Iterator[Row]:
    for name, level, value, limit, (first_us, last_us), unit in chapter.excursions:
        worst = {"Worst value": float(f"{value:.7g}"), "Between": _date(first_us), "And": _date(last_us)}
        yield {"Alarm": name, "Level": level, "Limit": limit, "Unit": unit} | worst


def _doubts(chapter: Chapter) -> Iterator[Row]:
    for doubt in chapter.doubts:
        span = {"From": _date(doubt["since"]), "Until": _date(doubt["until"])}
        yield {"Channel": doubt["channel"], **span, "Readings used": doubt["used"], "Why": doubt["message"]}


def _entries(chapter: Chapter) -> Iterator[Row]:
    for entry in reversed(chapter.entries):
        times = {key.capitalize(): _date(entry[key]) for key in ("since", "until", "made")}
        words = {key.capitalize(): entry[key] for key in ("by", "note", "undone")}
        yield {"Entry": entry["id"], "What": summary(entry)} | times | words


def _settings(chapter: Chapter) -> Iterator[Row]:
    for since_us, settings in settings_of(chapter.asset.model):
        for key, value in settings.items():
            yield {"Setting": key, "Value": value, "Changed on": _date(since_us)}


def _notes(chapter: Chapter) -> Iterator[Row]:
    report = chapter.asset.report
    return ({"Note": note} for note in [*(report.get("forecast") or {}).get("notes", ()), *report["notes"]])


def _about(contents: Contents) -> Iterator[Row]:
    facts = {
        "Site": contents.site.daemon.site,
        "Period from": _date(contents.span_us[0]),
        "Up to, but not including": _date(contents.span_us[1]),
        "Made": _date(contents.made_us),
        "Time zone": str(contents.site.daemon.timezone),
        "Now": "Ranks, states, forecasts, figures, tables and notes are as of each asset's latest reading.",
        "Period": "Life used, extremes, limits passed, alarms, doubts and the logbook are of the period.",
        "Life used": "It counts observed time only. An empty cell is not known, which is not zero.",
        "Limits passed": "These come from the stored history, however brief, and whether or not an alarm was raised.",
    }
    return ({"About": key, "Value": value} for key, value in facts.items())


_BY_ASSET = {
    "Life used": _ageing,
    "Extremes": _extremes,
    "Limits passed": _excursions,
    "Alarms": _alarms,
    "Doubts": _doubts,
    "Logbook": _entries,
    "Figures now": _figures,
    "Tables now": _tables,
    "Notes": _notes,
    "Settings": _settings,
}
