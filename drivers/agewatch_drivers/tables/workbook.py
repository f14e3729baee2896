"""The sheets of an xlsx workbook."""

import re
import zipfile
import zlib
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from itertools import islice
from pathlib import Path
from typing import BinaryIO

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from agewatch_drivers.errors import InputError, suggest
from agewatch_drivers.tables.grid import BLOCK_CELLS, HEAD_ROWS, Block, Grid, Row, blocks_of, check_width, trimmed
from agewatch_drivers.tables.numbers import TWO_WAYS

MAX_UNPACKED_BYTES = 250_000_000
MAX_CELLS = 5_000_000

_PIECE_BYTES = 1 << 20
_DIMENSION = re.compile(rb"dimension\s+ref=[\"'](?:\w+:)?([A-Za-z]{1,8})(\d{1,12})")
_PLACE = re.compile(rb" r=[\"']([A-Za-z]{0,8})(\d{1,12})")
_SHARED = re.compile(rb" t=[\"']s[\"'][^<]{0,200}<(?:\w+:)?v>(\d{1,12})")
_PERCENT_FORMAT = re.compile(rb"numFmtId=[\"'](?:9|10)[\"']|formatCode=[\"'][^\"'&\\]{0,50}%")


def sheet_grids(path: Path, file: BinaryIO, sheet: str | None) -> Iterator[Grid]:
    """Yield the named sheet, or each visible one that is not empty."""
    try:
        _check_size(path, file)
        has_percentages = _has_percentages(file)
        file.seek(0)
        book = CalamineWorkbook.from_filelike(file)
        sheets = [item for item in book.sheets_metadata if item.typ == SheetTypeEnum.WorkSheet]
        names = [item.name for item in sheets if item.visible == SheetVisibleEnum.Visible]
        if sheet is not None:
            names = [item.name for item in sheets if item.name.strip().casefold() == sheet.strip().casefold()]
            if not names:
                raise InputError(f"{path}: has no sheet {sheet}. {suggest(sheet, book.sheet_names)}")
        for name in names:
            if (cells := book.get_sheet_by_name(name)).start:
                yield replace(_grid(path, cells), has_percentages=has_percentages)
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError) as error:
        raise InputError(f"{path}: is not a sound xlsx workbook ({error}). Save it again, or as CSV.") from None


def _check_size(path: Path, file: BinaryIO) -> None:
    """Calamine holds a sheet as a full rectangle, and ends the process if that does not fit in memory."""

    def check_unpacked(size: int) -> None:
        if size > MAX_UNPACKED_BYTES:
            limit = f"the limit of {MAX_UNPACKED_BYTES / 1e6:g} MB"
            raise InputError(f"{path}: unpacks to more than {limit}. Save the sheet as CSV.")

    with zipfile.ZipFile(file) as archive:
        names = archive.namelist()
        if "xl/workbook.xml" not in names:
            raise InputError(f"{path}: is an archive, but not an xlsx workbook. Unpack it, or save it as xlsx or CSV.")
        check_unpacked(sum(part.file_size for part in archive.infolist()))
        # A text is saved once, but takes its room again in every cell that has it.
        lengths = array(
            "q", (len(text) for name in names if "sharedStrings" in name for text in _items(archive, name, b"si>"))
        )
        cells = text_bytes = 0
        for name in (name for name in names if "worksheets/" in name):
            rows, columns, used = _extent(_items(archive, name, b"row>"), lengths)
            check_unpacked(text_bytes := text_bytes + used)
            if (cells := cells + rows * columns) > MAX_CELLS:
                raise InputError(
                    f"{path}: a sheet of {rows:,} rows and {columns:,} columns takes it past the limit of "
                    f"{MAX_CELLS:,} cells. Delete the unused rows and columns, or save the sheet as CSV."
                )


def _has_percentages(file: BinaryIO) -> bool:
    with zipfile.ZipFile(file) as archive:
        styles = _items(archive, "xl/styles.xml", b"xf>") if "xl/styles.xml" in archive.namelist() else ()
        return any(map(_PERCENT_FORMAT.search, styles))


def _items(archive: zipfile.ZipFile, name: str, tag: bytes) -> Iterator[bytes]:
    """Yield a part of the workbook, cut at each closing tag of a kind."""
    closing, rest = re.compile(rb"</(?:\w{1,20}:)?" + tag), b""
    with archive.open(name) as xml:
        while chunk := xml.read(_PIECE_BYTES):
            *items, rest = closing.split(rest + chunk)
            yield from items
            if len(rest) > 4 * _PIECE_BYTES:
                raise ValueError("one row or text takes up megabytes")
    yield rest


def _extent(rows: Iterator[bytes], lengths: Sequence[int]) -> tuple[int, int, int]:
    """Return the rows and columns that a sheet declares or that its cells reach, and the size of their shared texts."""
    height, width, used, letters = 0, 0, 0, {b"A"}
    for count, row in enumerate(rows):
        places = _PLACE.findall(row) + (_DIMENSION.findall(row) if not count else [])
        letters.update(column for column, _ in places)
        height = max(height, count, *(int(number) for _, number in places))
        width = max(width, row.count(b"<c>") + row.count(b"<c "))
        used += sum(lengths[index] for index in map(int, _SHARED.findall(row)) if index < len(lengths))
    last = max((name.upper() for name in letters), key=lambda name: (len(name), name))
    return height, max(width, sum((sign - ord("@")) * 26**place for place, sign in enumerate(reversed(last)))), used


def _grid(path: Path, sheet: CalamineSheet) -> Grid:
    check_width(path, 1, sheet.width)
    rows = (Row(line, list(map(_text, cells))) for line, cells in enumerate(sheet.iter_rows(), 1))
    head = list(islice((kept for row in rows for kept in trimmed([row])), HEAD_ROWS))

    def rest() -> Iterator[Block]:
        while part := list(islice(rows, BLOCK_CELLS // sheet.width)):
            share = part[-1].line / (sheet.total_height + 1)
            yield from blocks_of(path, [row.line for row in part], [row.cells for row in part], share)

    return Grid(path, f"xlsx workbook, sheet {sheet.name}", head, rest(), sheet=sheet.name)


def _text(cell: object) -> str:
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        # A cell that holds a number is never in doubt, and a fourth decimal shows that.
        return f"{text}0" if TWO_WAYS.fullmatch(text) else text
    if isinstance(cell, datetime):
        return str(datetime.combine(cell, time()) + _on_the_second(cell.time()))
    if isinstance(cell, time | timedelta):
        hours, rest = divmod(_on_the_second(cell), timedelta(hours=1))
        return f"{hours}{str(rest)[1:]}"
    return str(cell)


def _on_the_second(clock: time | timedelta) -> timedelta:
    """Filling a column down leaves its times a few milliseconds off the second."""
    if isinstance(clock, time):
        clock = datetime.combine(date.min, clock) - datetime.combine(date.min, time())
    whole = timedelta(seconds=round(clock.total_seconds()))
    return whole if abs(clock - whole) <= timedelta(milliseconds=5) else clock
