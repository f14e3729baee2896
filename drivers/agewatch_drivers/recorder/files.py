"""A plain text dump that was captured to a file."""

import io
from functools import reduce
from pathlib import Path

from agewatch_drivers.errors import InputError
from agewatch_drivers.readings import Series
from agewatch_drivers.recorder.text import read_changes
from agewatch_drivers.recorder.text_lines import TITLE, Collector
from agewatch_drivers.tables.layout import FileReadings, Layout, Options
from agewatch_drivers.text import MAX_SMALL_FILE_BYTES, detect_encoding, open_bytes

MAX_DUMPS = 1000
MAX_LINES = 500_000

_TOP_BYTES = 4096


def read_dump(path: Path, layout: Layout, options: Options) -> FileReadings | None:
    """Return the readings of a file that has a dump's title near its top, and None for any other."""
    if not _has_title(path):
        return None
    channel = next(iter(options.columns), layout.temperature)
    if channel is None or len(options.columns) > 1:
        raise InputError(f"{path}: is a recorder dump, which holds one channel. Name it with --map CHANNEL=value.")
    collector, dumps = Collector(), []
    for line, text in enumerate(_lines(path, options.encoding), 1):
        if dump := collector.feed(line, text):
            dumps.append(dump)
            if len(dumps) > MAX_DUMPS:
                raise InputError(f"{path}: holds more than the limit of {MAX_DUMPS:,} dumps. Split it.")
    dumps = [dump for dump in (*dumps, collector.cut()) if dump and any(change.time for change in dump.changes)]
    if not dumps:
        raise InputError(
            f"{path}: is titled as a recorder dump, but no line is a time and one value. "
            "For a table with more columns, remove the title and pass --dump."
        )
    if len(recorders := sorted({dump.recorder for dump in dumps} - {""})) > 1:
        raise InputError(f"{path}: holds dumps of both {recorders[0]} and {recorders[1]}. Give each its own file.")
    parts = [read_changes(path, dump, channel, options) for dump in dumps]
    series = [part.series[channel] for part in parts if part.series]
    return FileReadings(
        {channel: reduce(Series.followed_by, series)} if series else {},
        [item for part in parts for item in part.rejected],
        sum(part.rows for part in parts),
        list(dict.fromkeys(line for part in parts for line in part.understood)),
    )


def _lines(path: Path, encoding: str | None) -> list[str]:
    with open_bytes(path, MAX_SMALL_FILE_BYTES) as (file, _):
        try:
            # Noise on the line spoils single bytes of a capture, which should cost only their lines.
            text = io.TextIOWrapper(file, encoding or detect_encoding(file), "replace").read()
        except (LookupError, UnicodeError):
            raise InputError(f"{path}: cannot be read as {encoding}. Leave --encoding out.") from None
    if text.count("\n") > MAX_LINES:
        raise InputError(f"{path}: has more than a dump's limit of {MAX_LINES:,} lines. Split it.")
    return text.split("\n")


def _has_title(path: Path) -> bool:
    try:
        # Looking into a pipe would take its first bytes away from the table reader.
        if not path.is_file():
            return False
        with path.open("rb") as file:
            top = file.read(_TOP_BYTES)
    except OSError:
        return False
    # The title is ASCII, which is what remains of any encoding without its zero and high bytes.
    return any(map(TITLE.fullmatch, top.replace(b"\0", b"").decode("ascii", "ignore").splitlines()))
