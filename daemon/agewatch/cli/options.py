"""Options that several commands share."""

import contextlib
import getpass
import os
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
ByOption = Annotated[str | None, typer.Option(metavar="NAME", help="Who says so; your login by default.")]
NoteOption = Annotated[str, typer.Option("--note", "--reason", metavar="TEXT", help="Why.")]


def time_option(name: str, spelled: str, zone: tzinfo) -> int:
    try:
        return parse_time(spelled, zone)
    except ValueError as error:
        raise InputError(f"{name} {spelled}: {error}. Write it as 2026-01-31 or 2026-01-31T12:00Z.") from None


def check_range(option: str, value: float | None, least: float, most: float, unit: str) -> None:
    if value is not None and not least <= value <= most:
        raise InputError(f"{option} {value:g}: must be from {least:g} to {most:g} {unit}.")


def who(given: str | None) -> str:
    """Return the name that an entry of the logbook is signed with."""
    with contextlib.suppress(KeyError, OSError):
        return given or os.environ.get("SUDO_USER") or getpass.getuser()
    return f"user {os.getuid()}"
