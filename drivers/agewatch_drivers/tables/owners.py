"""Which asset a heading, a tag or a cell names, in a file of many assets."""

import re
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from agewatch_drivers.tables.series import plain_name

_GAP = re.compile(r"[\s._/\\:|()\[\]-]+")
_AROUND = " ._/\\:|-"


class Owned(NamedTuple):
    asset: str
    rest: str
    """What is left of the text, which should name a channel."""


class Owners:
    def __init__(self, ids: Collection[str], names: Mapping[str, str], is_channel: Callable[[str], bool]) -> None:
        """`names` maps other names to ids. An id spelled exactly wins, then one in another case, then a name."""
        self._ids, self._is_channel = set(ids), is_channel
        self._spellings = {_key(name): asset for name, asset in (*names.items(), *zip(ids, ids, strict=True))}

    def named(self, text: str) -> str | None:
        """Return the asset that the whole text names."""
        return text.strip() if text.strip() in self._ids else self._spellings.get(_key(text))

    def split(self, text: str) -> Owned | None:
        """Part a text such as `t1.load_a`, `T1 Load (A)` or `load_a [t1]`. The longest name that fits is meant."""
        if asset := self.named(text := plain_name(text)):
            return Owned(asset, "")
        gaps = list(_GAP.finditer(text))
        for gap in reversed(gaps):
            if asset := self.named(text[: gap.start()].lstrip("([")):
                return Owned(asset, text[gap.start() :].lstrip(_AROUND + ")]"))
        for gap in gaps:
            if (asset := self.named(text[gap.end() :].rstrip(")]"))) and self._is_channel(text[: gap.start()]):
                return Owned(asset, text[: gap.start()])
        return None

    def stranger(self, text: str) -> str | None:
        """Return the name that stands beside a channel's in a text, for one that names no asset of the site."""
        text = plain_name(text)
        if not self._is_channel(text):
            for gap in _GAP.finditer(text):
                if self._is_channel(text[gap.end() :]):
                    return text[: gap.start()]
            for gap in reversed(list(_GAP.finditer(text.rstrip(")]")))):
                if self._is_channel(text[: gap.start()]):
                    return text[gap.end() :].rstrip(")]")
        return None


def _key(name: str) -> str:
    return plain_name(name).casefold()
