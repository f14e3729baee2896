"""Results of oil tests, as laboratories and gas monitors head and write them."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from agewatch_drivers.errors import InputError
from agewatch_drivers.readings import Series
from agewatch_drivers.tables.layout import Options
from agewatch_drivers.tables.names import Heading, name_key
from agewatch_drivers.units import unit_name

_T = TypeVar("_T")

LAB = "lab_"

# Each is matched against a heading's `name_key`.
_SPELLINGS = {
    "h2_ppm": "h2|hydrogene?|wasserstoff|hidr[oó]geno|hydrogène|수소",
    "ch4_ppm": "ch4|m[eé]th?an[eo]?|메탄",
    "c2h6_ppm": "c2h6|[eé]th?an[eo]?|에탄",
    "c2h4_ppm": "c2h4|[eé]th?[yi]l[eè]n[eo]?|ethene?|에틸렌",
    "c2h2_ppm": "c2h2|ac[eé]t[yi]l[eè]n[eo]?|eth[yi]ne?|아세틸렌",
    "co_ppm": "co|carbonmonoxide|kohlen(?:stoff)?monoxid|일산화탄소",
    "co2_ppm": "co2|carbondioxide|kohlen(?:stoff)?dioxid|이산화탄소",
    "o2_ppm": "o2|oxygen|sauerstoff|산소",
    "n2_ppm": "n2|nitrogen|stickstoff|질소",
    "water_ppm": "h2o|water|moisture|wasser(?:gehalt)?|수분",
    "lab_oil_c": "(?:oil|sample|sampling)temp(?:erature)?(?:atsampling)?c?",
    "lab_acidity_mg_g": "(?:total)?acid(?:ity|number|no|value)|neutrali[sz]ation(?:number|no|value)|"
    "tan|s[aä]urezahl|전?산가",
    "lab_breakdown_kv": "bdv|breakdown(?:voltage|strength)?|dielectric(?:strength|breakdown(?:voltage)?)|"
    "durchschlagspannung|절연파괴전압",
    "lab_furan_ppm": "2?fal|2?fur(?:fur)?aldehyde|2?furfural|furans?",
}
# Words that change nothing. Any other, such as "rate", "alarm" or "saturation", makes it another quantity.
_FILLER = (
    "dissolved|gas|dga|content|concentration|conc|level|value|result|vol|(?:in)?oil|kf|karlfischer|"
    r"(?:in)?pp[mb][vw]?|[uμm]ll|[uμm]gk?g|[uμm]gl|mgkohg|mgkoh|kv|2\.5mm|(?:astm)?d\d{3,4}|iec\d{5}"
)
_HEADINGS = {
    channel: re.compile(f"(?:{_FILLER})*(?:{spellings})(?:{spellings}|{_FILLER})*")
    for channel, spellings in _SPELLINGS.items()
}
_LONGEST_HEADING = 60
_ABSENT = re.compile(
    r"(?:<|≤|<=|less than).*|n\.? ?[dn]\.?|bdl|bql|lod|nil|none|trace|(?:not|none?)[ -]detect(?:ed)?|불검출"
)
_NOT_MEASURED = re.compile(r"[-–—/]+|n[./]? ?[at]\.?|not (?:tested|measured)")
_BOUND = re.compile(r"^[<>≤≥]=?\s*")
# Laboratories mark the very results that matter most.
_FLAG = re.compile(r"(?<=\d) ?(?:[*!↑↓]+|[HL]|\([*!HL]+\))$")
# More furan than this in ppm is paper at its end, while in ppb it is next to none.
_MOST_PLAIN_FURAN = 5


def channel_of(heading: Heading, channels: Collection[str]) -> str | None:
    """Return the channel that a heading such as `Hydrogen (H2), ppm` names. Per cent is mostly another quantity."""
    if any("%" in text for text in heading.texts):
        channels = [channel for channel in channels if unit_name("%", channel)]
    for key in (name_key(text) for text in heading.texts[:2] if channels and len(text) <= _LONGEST_HEADING):
        for channel in channels:
            if _HEADINGS[channel].fullmatch(key):
                return channel
    return None


def known_among(channels: Collection[str]) -> list[str]:
    return [channel for channel in _SPELLINGS if channel in channels]


def as_laboratory(options: Options, channels: Collection[str]) -> Options:
    """Return the options with the laboratory's channel wherever they name a monitor's."""

    def renamed(given: Mapping[str, _T]) -> dict[str, _T]:
        return {LAB + name if LAB + name in channels else name: value for name, value in given.items()}

    if not any(channel.startswith(LAB) for channel in channels):
        raise InputError(f"--lab: {options.asset} takes no laboratory results. Leave it out.")
    columns, units, scales, times_of = options.columns, options.units, options.scales, options.times_of
    return replace(
        options, columns=renamed(columns), units=renamed(units), scales=renamed(scales), times_of=renamed(times_of)
    )


def plain_cells(cells: list[str], channel: str) -> list[str]:
    """Return a test's results as numbers: 0 for what was not detected, and nothing for what was not measured."""
    if channel.removeprefix(LAB) not in _SPELLINGS and channel not in _SPELLINGS:
        return cells

    def plain(cell: str) -> str:
        cell = _FLAG.sub("", cell.strip()) if channel.startswith(LAB) else cell
        text = cell.strip().casefold()
        if _NOT_MEASURED.fullmatch(text):
            return ""
        # A breakdown voltage or a temperature cannot be absent, so "<30" is taken at its bound, as ">80" is.
        return "0" if _ABSENT.fullmatch(text) and not channel.endswith(("_kv", "_c")) else _BOUND.sub("", cell.strip())

    known = {cell: plain(cell) for cell in set(cells)}
    return [known[cell] for cell in cells]


def refuse_unclear_furan(path: Path, series: Mapping[str, Series], assumed: Collection[str]) -> None:
    """Furan is given in ppb as often as in ppm, and the mistake would condemn sound paper."""
    channel = "lab_furan_ppm"
    if channel in assumed and channel in series:
        values = series[channel].values
        if values.max() > _MOST_PLAIN_FURAN:
            raise InputError(
                f"{path}: gives no unit for furan, whose values of up to {values.max():g} may well be in ppb. "
                f"Pass --unit {channel}=ppb or --unit {channel}=ppm."
            )
