"""The report as one HTML file, which has no scripts and loads nothing."""

from functools import partial
from importlib import metadata, resources
from urllib.parse import quote

from markupsafe import Markup

from agewatch.assets.overview import previous_units_table
from agewatch.reporting import contents as said
from agewatch.reporting.contents import Chapter, Contents
from agewatch.status import extension_tables
from agewatch.web import charts, fleet, wording
from agewatch.web.templating import environment
from agewatch_drivers.times import HOUR_US


def _anchor(_view: str, **query: str) -> str:
    return f"#asset-{quote(query['id'], safe='')}"


_templates = environment(_anchor, "agewatch.reporting")


def as_html(contents: Contents) -> bytes:
    zone, chapters = contents.site.daemon.timezone, list(contents.chapters.values())
    assets = {name: chapter.asset for name, chapter in contents.chapters.items()}
    extensions = extension_tables(contents.site, contents.status)
    common = {
        "said": said,
        "contents": contents,
        "assets": assets,
        "zone": zone,
        "moment": partial(wording.spell_moment, zone=zone),
        "extensions": [table for name, found in extensions.items() if name != "alarms" for table in found],
    }
    sections = [_section(contents, chapter, common) for chapter in chapters]
    concerns = [(chapter.asset, found) for chapter in chapters if (found := said.concerns(chapter))]
    html = _templates.get_template("document.html").render(
        common,
        sections=sections,
        concerns=sorted(concerns, key=lambda pair: list(fleet.LEVELS).index(pair[1][0].level)),
        totals=fleet.by_group(assets.values()),
        total=fleet.Total("All", list(assets.values())),
        styles=_styles(),
        version=metadata.version("agewatch"),
    )
    return said.printable(html).encode()


def _section(contents: Contents, chapter: Chapter, common: dict[str, object]) -> Markup:
    asset, zone, (start_us, stop_us) = chapter.asset, contents.site.daemon.timezone, contents.span_us
    template, drawn_us = _templates.get_template("chapter.html"), (min(start_us, stop_us - HOUR_US), stop_us)
    try:
        frames = charts.frames_of(asset, chapter.past, drawn_us, zone) if chapter.past and chapter.has_readings else []
        html = template.render(
            common,
            chapter=chapter,
            plots=charts.plot_frames(asset, zone) if asset.has_charts else [],
            frames=[frame for frame in frames if frame.drawing.shapes],
            previous_units=asset.has_charts and previous_units_table(asset.model, asset.report),
        )
    except Exception as error:
        chapter.problem = said.explained(asset, error)
        chapter.asset = asset._replace(report=asset.report | {"problem": chapter.problem})
        html = template.render(common, chapter=chapter)
    return Markup(html)


def _styles() -> Markup:
    page, own = resources.files("agewatch.web") / "static", resources.files("agewatch.reporting") / "templates"
    sheets = [sheet for sheet in page.iterdir() if sheet.name.endswith(".css") and sheet.name != "forms.css"]
    sheets.sort(key=lambda sheet: (sheet.name != "page.css", sheet.name))
    return Markup("\n".join(sheet.read_text(encoding="utf-8") for sheet in [*sheets, own / "document.css"]))
