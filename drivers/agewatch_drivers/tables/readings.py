"""The readings in a plain CSV file."""

import csv
import io
from pathlib import Path

from agewatch_drivers.errors import InputError, suggest
from agewatch_drivers.payloads import parse_number
from agewatch_drivers.readings import Reason, Rejected, Series, excerpt
from agewatch_drivers.tables.layout import FileReadings, Layout, Options
from agewatch_drivers.text import read_text
from agewatch_drivers.times import parse_time

_TIME_NAMES = ("time", "timestamp", "datetime", "date")


def read_readings(path: Path, layout: Layout, options: Options) -> FileReadings:
    """Read a file, or raise InputError with the option that would settle what is unclear."""
    try:
        rows = [row for row in csv.reader(io.StringIO(read_text(path), newline="")) if any(row)]
    except csv.Error as error:
        raise InputError(f"{path}: is not CSV: {error}.") from None
    if len(rows) < 2:
        raise InputError(f"{path}: has no rows below its header.")
    header = [name.strip().casefold() for name in rows[0]]

    def position(name: str) -> int:
        if name.casefold() not in header:
            raise InputError(f"{path}: has no column {name}. {suggest(name, rows[0])}")
        return header.index(name.casefold())

    time_name = options.time_column or next((name for name in _TIME_NAMES if name in header), None)
    if time_name is None:
        raise InputError(f"{path}: no column is named like a time. Pass --time COLUMN.")
    time_at = position(time_name)
    names = {channel: channel for channel in layout.channels if channel.casefold() in header} | dict(options.columns)
    if not names:
        raise InputError(f"{path}: no column is named like a channel. Pass --map CHANNEL=COLUMN.")
    columns = {channel: position(name) for channel, name in names.items()}

    found: dict[str, tuple[list[int], list[float]]] = {channel: ([], []) for channel in columns}
    rejected = []
    zone = options.zone or options.site_zone
    for number, row in enumerate(rows[1:]):
        if options.progress and number % 10_000 == 0:
            options.progress(number / len(rows))
        row += [""] * (len(header) - len(row))
        try:
            time_us = parse_time(row[time_at], zone)
        except ValueError as error:
            rejected.append(Rejected(Reason.UNPARSABLE, str(error), options.asset, payload=excerpt(",".join(row))))
            continue
        for channel, at in columns.items():
            if (value := parse_number(row[at])) is not None:
                found[channel][0].append(time_us)
                found[channel][1].append(value)
            elif row[at].strip():
                detail, cell = "the value is not a finite number", excerpt(row[at])
                rejected.append(Rejected(Reason.NOT_A_NUMBER, detail, options.asset, channel, time_us, payload=cell))
    understood = [f"time: column {rows[0][time_at]}, in {zone} unless it has an offset"]
    understood += [f"{channel}: column {rows[0][at]}" for channel, at in columns.items()]
    series = {channel: Series.of(*pair) for channel, pair in found.items() if pair[0]}
    return FileReadings(series, rejected, len(rows) - 1, understood)
