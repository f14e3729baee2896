"""What a caller tells the table reader, and what it gets back."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from typing import Literal

from agewatch_drivers.readings import Reason, Rejected, Series

DateOrder = Literal["dmy", "mdy", "ymd"]


@dataclass(frozen=True)
class Layout:
    """The columns that a file of one asset's readings may have."""

    channels: Sequence[str]
    """A column named like one of these needs no mapping. A name's ending gives its unit."""
    temperature: str | None = None
    """The channel for a file's only temperature column, if such a column can mean only one thing."""
    key_column: str | None = None
    """A column, such as `bar`, whose cell says which part of the asset a row is about."""
    keyed_columns: Sequence[str] = ()
    """The value columns of such a file, such as the measuring points."""
    keyed_channel: str = ""
    """The channel for a key and a value column, as a format such as `bar{key}.{column}`."""


@dataclass(frozen=True)
class Options:
    """What the user said about a file."""

    asset: str
    columns: Mapping[str, str] = field(default_factory=dict)
    """The column for each channel."""
    time_column: str | None = None
    zone: tzinfo | None = None
    """The zone that the user gave for this file."""
    site_zone: tzinfo = UTC
    date_order: DateOrder | None = None
    unit: str | None = None
    """For every column whose quantity it fits."""
    progress: Callable[[float], None] | None = None
    """Called with the share of the file that has been read."""
    units: Mapping[str, str] = field(default_factory=dict)
    """The unit for each channel."""
    encoding: str | None = None
    sheet: str | None = None
    separator: str | None = None
    decimal: str | None = None
    at_us: int | None = None
    """The time of every row of a file that has none."""
    repeated_hour: Literal["first", "second"] | None = None
    """Which pass through the hour that daylight saving repeats is meant, where the order of the rows does not show."""
    rows_of: str | Sequence[str] | None = None
    """What the file calls the asset, as NAME or COLUMN=NAME. With several, a row must have them all."""
    dump: bool = False
    """The file lists only changes, so each value holds until its channel's next row."""
    times_of: Mapping[str, str] = field(default_factory=dict)
    """The column of times for each channel that has its own."""
    period_us: int | None = None
    """The length of the periods that a column counts through each day."""
    value_column: str | None = None
    """In a file with a row a reading."""
    quality: Sequence[str] = ()
    """The quality columns, as COLUMN for the whole row or CHANNEL=COLUMN; or `none`."""
    good: Sequence[str] = ()
    """The codes that mean good."""
    scales: Mapping[str, float] = field(default_factory=dict)
    """What to multiply each channel's numbers by. The empty name stands for all."""
    one_series: bool = False
    """The rows of a channel are one series, however they look."""
    lab: bool = False
    """The columns are a laboratory's results, whose channels begin with `lab_`."""

    @property
    def row_names(self) -> Sequence[str]:
        return [self.rows_of] if isinstance(self.rows_of, str) else self.rows_of or []


@dataclass(frozen=True)
class FileReadings:
    series: dict[str, Series]
    """By channel, in the order of the file."""
    rejected: list[Rejected]
    rows: int
    understood: list[str]
    """How the file was read, in lines for the user."""
    unlisted: Counter[Reason] = field(default_factory=Counter)
    """What was set aside after `rejected` was full."""
    unread: list[str] = field(default_factory=list)
    """The names of the columns that were not read."""
    assumed: Collection[str] = ()
    """The channels that were taken to be in their own unit, since nothing gave one."""
