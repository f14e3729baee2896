"""Bytes of a file that a person saved, as text."""

import codecs
import contextlib
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from agewatch_drivers.errors import InputError

MAX_SMALL_FILE_BYTES = 20_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_SAMPLE_BYTES = 32_768
# The rows of KS X 1001 that hold signs and everyday Hangul. Pairs of accented Latin letters seldom fall in them.
_KOREAN = re.compile(rb"(?:[\x00-\x7f]|[\xa1-\xa3\xa5\xa7\xb0-\xc8][\xa1-\xfe])*+")
# Western words have their accents one or two at a time; other scripts have whole words of high bytes.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]")
# °C, °F, ℃ and ℉ show the code page where they are the only signs in a file, and they are the ones that matter most.
_DEGREES = {
    "cp949": rb"\xa1\xc6[CF]|\xa1\xc9|\xa2\xb5",
    "gb18030": rb"\xa1\xe3[CF]|[(\[,]\s?\xa1\xe6|\xa8H",
    "cp932": rb"\x81\x8b[CF]|\x81\x8e",
    "cp950": rb"\xa2X[CF]|\xa2[JK]",
}


@contextlib.contextmanager
def open_bytes(path: Path, max_bytes: int) -> Iterator[tuple[BinaryIO, int]]:
    """Yield a file that can be read more than once, and its size. A pipe has to be held in memory for that."""
    try:
        with path.open("rb") as opened:
            file: BinaryIO = opened
            if not path.is_file():
                max_bytes = min(max_bytes, MAX_SMALL_FILE_BYTES)
                file = io.BytesIO(opened.read(max_bytes + 1))
            size = file.seek(0, io.SEEK_END)
            if size > max_bytes:
                raise InputError(f"{path}: is larger than the limit of {max_bytes / 1e6:g} MB. Split it.")
            file.seek(0)
            yield file, size
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}.") from None


def read_text(path: Path) -> str:
    return decode_file(path)[0]


def decode_file(path: Path) -> tuple[str, bool]:
    """Return a small file's text, with newlines for line ends, and whether all letters outside ASCII are certain."""
    with open_bytes(path, MAX_SMALL_FILE_BYTES) as (file, _):
        encoding = detect_encoding(file)
        text = io.TextIOWrapper(file, encoding, errors="replace").read()
    return text, encoding.startswith("utf") and "\ufffd" not in text


def detect_encoding(file: BinaryIO) -> str:
    """Return the encoding of a file, and rewind it. Only a name that starts with `utf` is certain."""
    start = file.read(4096)
    file.seek(0)
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    sample = _foreign_lines(file)
    file.seek(0)
    sound = sample.decode("utf-8", "ignore")
    damaged = len(sample) - len(sound.encode())
    # One damaged byte does not turn a UTF-8 file into another kind.
    if not damaged or (damaged < len(sound) - len(sound.encode("ascii", "ignore")) and not _KOREAN.fullmatch(sample)):
        return "utf-8"
    return _code_page(sample)


def _foreign_lines(file: BinaryIO) -> bytes:
    """Return the first lines that are not ASCII, wherever in the file they are."""
    lines: list[bytes] = []
    room = _SAMPLE_BYTES
    while room > 0 and (chunk := file.read(1 << 20) + file.readline(_SAMPLE_BYTES)):
        for line in () if chunk.isascii() else chunk.splitlines():
            if room > 0 and not line.isascii():
                lines.append(line[:_SAMPLE_BYTES])
                room -= len(line)
    return b"\n".join(lines)


def _code_page(sample: bytes) -> str:
    """Try rules first, since statistics fail on a lone degree sign or a word or two."""
    for page, sign in _DEGREES.items():
        if re.search(rb"(?<![\x80-\xff])(?:%s)" % sign, sample):
            return page
    if _KOREAN.fullmatch(sample):
        return "cp949"
    if not _NOT_WESTERN.search(sample):
        return "cp1252"
    from charset_normalizer import from_bytes

    pages = ["cp1251", "cp1252", "cp1250", "cp1253"]
    # A code page of two bytes a letter would swallow the F of a one-byte °F.
    if not re.search(rb"[ (\[]\xb0[CF]\b", sample):
        pages += ["cp949", "cp932", "gb18030", "cp950"]
    best = from_bytes(sample, cp_isolation=pages).best()
    return best.encoding if best else "latin-1"
