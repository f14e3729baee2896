"""Reports of a period, as one HTML file or as a workbook.

`contents` gathers what a report says from one view of the store, with `period` for what happened between its dates.
`document` lays that out with the status page's own charts and styles, and `workbook` as sheets. Results reach both
through the hooks that every model has, so nothing here knows a kind of asset.
"""

from collections.abc import Collection
from pathlib import Path

from agewatch.reporting.contents import gather
from agewatch.reporting.document import as_html
from agewatch.reporting.workbook import as_workbook
from agewatch.site.model import Site
from agewatch.store.database import Store
from agewatch_drivers.errors import InputError

__all__ = ["check_path", "write_report"]

_FORMATS = {".html": as_html, ".htm": as_html, ".xlsx": as_workbook}


def check_path(path: Path) -> None:
    """Raise InputError for a name that no report can have, so that a caller can refuse it before any long work."""
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"{path}: is no name for a report. End it in .html or .xlsx.")
    if not path.parent.is_dir():
        raise InputError(f"{path}: cannot be written, since there is no folder {path.parent}. Make it first.")


def write_report(
    store: Store,
    site: Site,
    path: Path | str,
    since_us: int | None = None,
    until_us: int | None = None,
    *,
    assets: Collection[str] | None = None,
) -> None:
    """Write the report of some assets, or of all, from one time up to but not including another.

    An end that is left out is that of the readings. The path's suffix chooses the format.
    """
    path = Path(path)
    check_path(path)
    data = _FORMATS[path.suffix.lower()](gather(store, site, since_us, until_us, assets))
    try:
        path.write_bytes(data)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}. Choose another place.") from None
