"""Options that several commands share."""

from datetime import tzinfo
from pathlib import Path
from typing import Annotated

import typer

from agewatch_drivers.errors import InputError
from agewatch_drivers.times import parse_time

DEFAULT_SITE = Path("site.toml")

SiteOption = Annotated[
    Path, typer.Option("--config", "-c", metavar="FILE", envvar="AGEWATCH_CONFIG", help="Site file.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def time_option(name: str, spelled: str, zone: tzinfo) -> int:
    try:
        return parse_time(spelled, zone)
    except ValueError as error:
        raise InputError(f"{name} {spelled}: {error}. Write it as 2026-01-31 or 2026-01-31T12:00Z.") from None
