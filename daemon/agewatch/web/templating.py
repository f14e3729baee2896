"""The templates' environment, which the page and the report share."""

from collections.abc import Callable

import jinja2

from agewatch.assets import showing
from agewatch.assets.display import spell_words
from agewatch.ledger import logbook
from agewatch.web import diagrams, fleet, marks, tables, wording


def environment(link: Callable[..., str], *packages: str) -> jinja2.Environment:
    """Return the page's templates, and those of other packages. `link` makes the address of a view."""
    templates = jinja2.Environment(
        loader=jinja2.ChoiceLoader([jinja2.PackageLoader(package) for package in (*packages, "agewatch.web")]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    templates.globals |= {"link": link, "tables": tables, "marks": marks, "fleet": fleet}
    templates.globals |= {"showing": showing, "diagrams": diagrams}
    templates.filters |= {
        "words": spell_words,
        "span": wording.spell_span,
        "time_us": wording.time_of,
        "summary": logbook.summary,
        "counted": wording.counted,
        "thousands": "{:,}".format,
        "natural": lambda names: sorted(names, key=fleet.natural),
    }
    return templates
