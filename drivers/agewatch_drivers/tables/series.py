"""Refusing a file in which one channel's rows are those of several series, or have lost a part of their time."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from agewatch_drivers.errors import InputError
from agewatch_drivers.readings import Series, Times, excerpt
from agewatch_drivers.tables.grid import Block
from agewatch_drivers.tables.header import Header, listed
from agewatch_drivers.tables.marks import are_codes, mark_of
from agewatch_drivers.tables.names import Heading, words_of
from agewatch_drivers.tables.oil_tests import LAB
from agewatch_drivers.times import HOUR_US, to_iso

FEWEST_CONFLICTS = 3
CONFLICT_SHARE = 0.1
"""The hour that daylight saving repeats is a twenty-fifth of a day's file."""
CHANNELS_TRIED = 20

_MOST_COLUMNS = 12
_MOST_IN_TURN = 12
_MOST_LABELS = 30_000
_MOST_DECIMALS = 40
"""More different ones are measurements."""
_DECIMAL = re.compile(r"-?\d+[.,]\d+")
_PLACES = re.compile(
    r"tag|var|variable|parameter|signal|entity|(?:sub)?stations?|stn|site|transformer|trafo|feeder|equipment|bay|"
    r"circuit|umspannwerk|(?:sub)?estaci[oó]n|poste|변전소|지점|설비|변압기|変電所|变电站"
)
_INSTRUMENTS = re.compile(r"device|meter|sensor|logger|probe|channel|unit|point|addr(?:ess)?|gerät|장치|센서")
_SAMPLED = re.compile(
    r"serial|sn|seriennummer|unit|apparatus|compartment|tank|location|(?:sampl(?:e|ing)|oil)(?:point|location|source)"
)
_OF_A_NAME = re.compile(r"\b(?:zone|weather|id|no|nr|number|code)\b|name\b|[명名]$|번호| ")

Rows = NDArray[np.int32]


class Labels:
    """What one column says in each row that is read, as a number for each different cell."""

    def __init__(self, heading: Heading, *, names_channels: bool = False) -> None:
        self.heading = heading
        # A channel may go by several names in turn, whatever their column is called.
        self.kind = "" if names_channels else _kind(heading)
        """What the heading says that the labels name: `station` for `Station ID`."""
        self.names: dict[str, int] = {}
        self._most = _MOST_LABELS
        self._parts: list[NDArray[np.int16]] = []

    def add(self, block: Block, keep: NDArray[np.bool_]) -> None:
        if len(self.names) > self._most:
            return
        cells = block.columns[self.heading.at]
        if not self.names and cells and all(map(_DECIMAL.fullmatch, cells[:5])):
            self._most = _MOST_DECIMALS
        numbers = {cell: self.names.setdefault(plain_name(cell), len(self.names)) for cell in dict.fromkeys(cells)}
        if len(numbers) == 1:
            self._parts.append(np.full(keep.sum(), numbers[cells[0]], np.int16))
        elif len(self.names) <= self._most:
            self._parts.append(np.fromiter(map(numbers.__getitem__, cells), np.int16, len(cells))[keep])

    def of(self, rows: Rows) -> NDArray[np.int16] | None:
        if not 1 < len(self.names) <= self._most:
            return None
        self._parts = [np.concatenate(self._parts)]
        return self._parts[0][rows]


def _kind(heading: Heading) -> str:
    return _OF_A_NAME.sub("", words_of(heading.name))


def names_sampled(heading: Heading) -> bool:
    """Tell whether a column of a laboratory's sheet says whose oil a sample is."""
    return bool(_SAMPLED.fullmatch(_kind(heading)))


def plain_name(cell: str) -> str:
    return " ".join(cell.split())


def label_columns(header: Header, free: Sequence[Heading], *, is_lab: bool = False) -> list[Heading]:
    """Return the columns that could name a series: those of words, and then those of numbers that recur."""
    words: list[Heading] = []
    numbers: list[Heading] = []
    decimals: list[Heading] = []
    for heading in free:
        start = header.sample(heading, 5)
        if any(re.search(r"[^\W\d]", cell) for cell in start) or (is_lab and names_sampled(heading)):
            words.append(heading)
        elif start and all(re.fullmatch(r"[\d-]+", cell) for cell in start) and len(numbers) < _MOST_COLUMNS:
            cells = header.sample(heading)
            numbers += [heading] * (2 * len(set(cells)) <= len(cells) or len(cells) > 300)
        elif start and len(decimals) < _MOST_COLUMNS:
            cells = header.sample(heading, 100)
            decimals += [heading] * (len(set(cells)) <= min(_MOST_IN_TURN, len(cells) / 3))
    return (words + numbers + decimals)[:_MOST_COLUMNS]


def refuse_mixed(
    path: Path,
    channels: Mapping[str, tuple[Series, Rows]],
    labels: Sequence[Labels],
    mend: str,
    unread: Sequence[Heading],
) -> None:
    """Raise InputError if a column parts a channel into series, or if many of its times have several values."""
    for channel, (series, rows) in list(channels.items())[:CHANNELS_TRIED]:
        for column in labels:
            numbers, is_lab = column.of(rows), channel.startswith(LAB)
            if numbers is not None and (names := _series_named(column, numbers, series, is_lab)):
                shown = ", ".join(map(excerpt, names[:20])) + f" and {len(names) - 20:,} more" * (len(names) > 20)
                raise InputError(
                    f"{path}: {listed([column.heading])} names several series: {shown}. Pass {mend} to choose one, "
                    "or --one-series if they are one."
                )
    conflicts = {channel: _conflicts(series) for channel, (series, _) in channels.items()}
    worst = max(conflicts, key=lambda channel: len(conflicts[channel]), default="")
    counts = [(len(conflicts[channel]), len(series.times)) for channel, (series, _) in channels.items()]
    for count, total in [(sum(count for count, _ in counts), sum(total for _, total in counts)), *counts]:
        if count >= FEWEST_CONFLICTS and count > CONFLICT_SHARE * total:
            others = f" Not read: {listed(unread)}." if unread else ""
            raise InputError(
                f"{path}: {count:,} of {total:,} values have the time of another, as {worst} has at "
                f"{to_iso(int(conflicts[worst][0]))}. Either a part of the time was not read, or the file holds "
                f"several series.{others} Pass --time COLUMN for a column with the time of day, {mend} for one "
                "series, or --one-series to keep the first value of each time."
            )


def _conflicts(series: Series) -> Times:
    """Return the time of each value that differs from the first of that time."""
    if (series.times[1:] > series.times[:-1]).all():
        return series.times[:0]
    _, first, same = np.unique(series.times, return_index=True, return_inverse=True)
    return series.times[~np.isclose(series.values, series.values[first][same], rtol=1e-12, atol=0)]


def _series_named(column: Labels, numbers: NDArray[np.int16], series: Series, is_lab: bool) -> list[str]:
    """Return the labels of a channel's rows, if they name different series."""
    known = list(column.names)
    names = [known[number] for number in np.unique(numbers).tolist()]
    if len(set(filter(None, names))) < 2:
        return []
    # Samples are too few to show a pattern, so the heading alone must tell.
    if is_lab and (_SAMPLED.fullmatch(column.kind) or _PLACES.fullmatch(column.kind)):
        return names
    if 3 * len(names) > 2 * len(numbers) + 2:
        return []
    in_words = all(re.search(r"[^\W\d]", name) for name in names) and not all(map(mark_of, names))
    are_alike = in_words and not are_codes(set(names)) and len({re.sub(r"\d+", "0", name) for name in names}) == 1
    return names if any(_signs(column.kind, numbers, series, in_words, are_alike)) else []


def _signs(kind: str, numbers: NDArray[np.int16], series: Series, in_words: bool, are_alike: bool) -> Iterator[bool]:
    """Yield what would each show several series. A state, a shift, a remark or a replaced logger shows none of them.

    Labels that are not `in_words` may be measurements, and so need more to show it. Those that `are_alike` differ
    only in a number, as TR1 and TR2 do.
    """
    by_time = np.argsort(series.times, kind="stable")
    steps_us, changes = np.diff(series.times[by_time]), np.abs(np.diff(series.values[by_time]))
    switches = np.diff(numbers[by_time]) != 0
    by_label = by_time[np.argsort(numbers[by_time], kind="stable")]
    within = np.diff(numbers[by_label]) == 0
    own_steps_us, own_changes = (
        np.diff(series.times[by_label])[within],
        np.abs(np.diff(series.values[by_label]))[within],
    )
    count = int((~within).sum()) + 1
    overlap, step_us = switches.sum() >= count, np.median(steps_us)
    mingled = switches.sum() >= 6 and switches.mean() > 0.15
    in_turn = mingled and switches.mean() > 0.9 and (numbers[by_time][count:] == numbers[by_time][:-count]).mean() > 0.9
    # The heading says so.
    yield bool(_PLACES.fullmatch(kind)) and (in_words or in_turn or not overlap)
    yield bool(_INSTRUMENTS.fullmatch(kind)) and (in_turn or (in_words and overlap))
    # Times recur with other values, and the labels tell those apart.
    clashes, left = (steps_us == 0) & (changes > 0), ((own_steps_us == 0) & (own_changes > 0)).sum()
    if clashes.sum() >= min(2, len(numbers) // 2) and 2 * (clashes & switches).sum() >= clashes.sum():
        yield in_words and left < clashes.sum()
        yield clashes.mean() > CONFLICT_SHARE and 2 * left < clashes.sum()
    # The file gives all of one label, and then goes back in time for the next.
    yield overlap and (np.diff(numbers) != 0).sum() < count and (in_words or mingled)
    # One label takes over from another without a pause, but with a leap far beyond any change of its own.
    if in_words and not overlap and len(numbers) >= 6 * count and steps_us[switches].max() <= 10 * step_us:
        yield changes[switches].min() > 20 * own_changes.max() > 0
    # A few rows of a like name stray in, each far from its neighbours.
    if (are_alike or _INSTRUMENTS.fullmatch(kind)) and overlap and within.any():
        yield changes[switches].min() > 3 * own_changes.max() > 0
    # Each round of labels is read in a burst, as when devices are polled.
    if in_turn and count <= _MOST_IN_TURN:
        yield 0 < 4 * count * np.quantile(steps_us, 0.25) < np.median(own_steps_us)
    # The labels alternate more quickly than shifts or the hours of a day: strictly, or each with values of its own.
    if mingled and step_us <= HOUR_US and within.any():
        is_quick_turn = in_turn and step_us < HOUR_US
        differ = (2 if is_quick_turn else 4) * own_changes.mean() < changes[switches].mean()
        yield (is_quick_turn or differ) if in_words else (is_quick_turn and differ and count <= _MOST_IN_TURN)
