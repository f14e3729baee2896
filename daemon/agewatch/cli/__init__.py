"""The command line. Each module has an `app` with its commands, and is imported only when one of them is wanted."""

import os
import pkgutil
import sys
from importlib import metadata
from typing import Annotated

import typer

from agewatch.cli.terminal import spell_missing_characters
from agewatch.ledger import collect_seldom
from agewatch.store.database import StoreError
from agewatch_drivers.errors import InputError

COMMANDS = {
    "assess": "agewatch.cli.assess:app",
    "init": "agewatch.cli.setup:app",
    "check": "agewatch.cli.setup:app",
    "run": "agewatch.cli.run:app",
    "status": "agewatch.cli.status:app",
    "import": "agewatch.cli.importing:app",
    "export": "agewatch.cli.export:app",
    "report": "agewatch.cli.report:app",
    "quarantine": "agewatch.cli.quarantine:app",
    "logbook": "agewatch.cli.logbook:app",
    "alarms": "agewatch.cli.alarms:app",
    "forecast": "agewatch.cli.forecast:app",
    "rating": "agewatch.cli.rating:app",
    "fit": "agewatch.cli.fit:app",
    "network": "agewatch.cli.network:app",
    "plan": "agewatch.cli.plan:app",
    "compression-set": "agewatch.cli.compression_set:app",
    "probe": "agewatch.cli.probe:app",
    "points": "agewatch.cli.points:app",
    "certificate": "agewatch.cli.certificate:app",
    "backup": "agewatch.cli.backup:app",
    "restore": "agewatch.cli.backup:app",
    "repair": "agewatch.cli.repair:app",
    "republish": "agewatch.cli.republish:app",
}


def _show_version(asked: bool) -> None:
    if asked:
        print("agewatch", metadata.version("agewatch"))
        raise typer.Exit


def _root(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Keep account of the life that power equipment has used."""


def build(command: str | None = None) -> typer.Typer:
    """Return the application with one command, or with all of them if there is none of that name."""
    commands = COMMANDS
    if command not in commands:
        commands = commands | {entry.name: entry.value for entry in metadata.entry_points(group="agewatch.commands")}
    app = typer.Typer(callback=_root, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    for place in [commands[command]] if command in commands else dict.fromkeys(commands.values()):
        app.add_typer(pkgutil.resolve_name(place))
    return app


def _start_logging() -> None:
    """structlog imports Rich if it can, for tracebacks that we do not use. That would cost the daemon 4 MB."""
    hides_rich = sys.modules.setdefault("rich", None) is None  # type: ignore[arg-type]
    try:
        from agewatch import logs
    finally:
        if hides_rich:
            del sys.modules["rich"]
    logs.configure("warning")


def main() -> None:
    # Our matrices are tiny, and OpenBLAS would start a spinning thread for each core as NumPy is imported.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    collect_seldom()
    spell_missing_characters()
    _start_logging()
    try:
        build(sys.argv[1] if len(sys.argv) > 1 else None)(prog_name="agewatch")
    except (InputError, StoreError) as error:
        print(error, file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except UnicodeEncodeError:
        if sys.getfilesystemencoding() == "utf-8":
            raise
        print("A file name or an argument has letters that this locale lacks. Set PYTHONUTF8=1.", file=sys.stderr)
        sys.exit(2)
    except BrokenPipeError:
        # The reader has gone, as `head` does; the interpreter must not try to flush to it again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
