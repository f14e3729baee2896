"""Units that devices and files use, and their conversion to the unit that a channel's name gives."""

import pkgutil
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from agewatch_drivers.plugins import offered

ATMOSPHERE_KPA = 101.325
_PSI_KPA = 6.894757293168361


class Conversion(NamedTuple):
    """channel value = scale · given value + offset."""

    scale: float = 1.0
    offset: float = 0.0


_PRESSURES = {"kPa": 1.0, "Pa": 1e-3, "hPa": 0.1, "mbar": 0.1, "bar": 100.0, "MPa": 1e3, "psi": _PSI_KPA}
_PRESSURES |= {"kgf/cm²": 98.0665}

# By the ending of the channel's name.
UNITS: dict[str, dict[str, Conversion]] = {
    "c": {"°C": Conversion(), "°F": Conversion(5 / 9, -160 / 9), "K": Conversion(1, -273.15)},
    "a": {"A": Conversion(), "kA": Conversion(1e3)},
    "ka": {"kA": Conversion(), "A": Conversion(1e-3)},
    "s": {"s": Conversion(), "ms": Conversion(1e-3)},
    "pu": {"pu": Conversion(), "%": Conversion(0.01)},
    "mva": {"MVA": Conversion(), "kVA": Conversion(1e-3), "VA": Conversion(1e-6)},
    "mw": {"MW": Conversion(), "kW": Conversion(1e-3), "W": Conversion(1e-6)},
    "mvar": {"Mvar": Conversion(), "kvar": Conversion(1e-3), "var": Conversion(1e-6)},
    "kv": {"kV": Conversion(), "V": Conversion(1e-3)},
    "pf": {"pF": Conversion(), "nF": Conversion(1e3), "µF": Conversion(1e6)},
    "pct": {"%": Conversion()},
    "ppm": {name: Conversion() for name in ("ppm", "ppmv", "ppmw", "µL/L", "mg/kg", "µg/g", "mg/L")}
    | {name: Conversion(1e-3) for name in ("ppb", "µg/kg", "µg/L")},
    "mg_g": {"mg KOH/g": Conversion(), "mg/g": Conversion()},
    "n_mm": {"N/mm": Conversion()},
    "kpa": {
        name + ending: Conversion(scale, offset)
        for ending, offset in (("", 0.0), ("a", 0.0), ("g", ATMOSPHERE_KPA))
        for name, scale in _PRESSURES.items()
    },
}

_WORDS = {
    "degrees": "",
    "degree": "",
    "deg": "",
    "celsius": "c",
    "celcius": "c",
    "섭씨": "c",
    "화씨": "f",
    "centigrade": "c",
    "fahrenheit": "f",
    "kelvin": "k",
    "kilo": "k",
    "mega": "m",
    "milli": "m",
    "nano": "n",
    "pico": "p",
    "amperes": "a",
    "ampere": "a",
    "amps": "a",
    "volts": "v",
    "watts": "w",
    "farads": "f",
    "pascals": "pa",
    "bars": "bar",
    "percent": "%",
    "pct": "%",
    "perunit": "pu",
    "gauge": "g",
    "relative": "g",
    "rel": "g",
    "kg/": "kgf/",
    "absolute": "a",
    "abs": "a",
    "μ": "u",
    "amp": "a",
    "rms": "",
}
# Longer spellings come before those that they contain.
_WORDS |= {"вт": "w", "бар": "bar", "вар": "var", "па": "pa", "ч": "h", "к": "k", "м": "m", "в": "v", "а": "a"}
_WORDS |= {"千": "k", "兆": "m", "安培": "a", "安": "a", "伏": "v", "瓦": "w", "乏": "var", "帕": "pa"}
_WORDS |= {"华氏": "f", "華氏": "f", "ф": "f"}
_WORDS |= {"킬로": "k", "암페어": "a", "キロ": "k", "アンペア": "a"}


def _key(unit: str) -> str:
    """Reduce the spellings of a unit to one: `°F`, `℉`, `deg F` and `Fahrenheit`; `barg` and `bar (gauge)`."""
    text = unicodedata.normalize("NFKC", unit.replace("º", "°").replace("˚", "°")).casefold().replace(" ", "")
    for word, short in _WORDS.items():
        text = text.replace(word, short)
    return "".join(char for char in text if char not in "°*()[]_.·")


_BY_KEY = {ending: {_key(name): name for name in units} for ending, units in UNITS.items()}
# No channel is in these, so a column that states one must not be read as if it stated nothing.
_OTHERS = ("mA", "mV", "Hz", "Wh", "kWh", "MWh", "%RH", "mmHg", "inHg", "Torr", "atm", "inH2O", "mm", "m/s", "Ω")
# Of the oil's results, only air comes in per cent by volume. Water's would be a saturation, and a fault gas's a share.
_AIR = ("o2_ppm", "n2_ppm", "lab_o2_ppm", "lab_n2_ppm")
_BY_VOLUME = ("%", "vol%", "vol-%", "%vol", "%v/v")
# In a heading, a lone S is more often a phase, or apparent power.
_KNOWN = set(map(_key, _OTHERS)).union(_BY_VOLUME, *_BY_KEY.values()) - {"s"}


def is_unit(text: str) -> bool:
    return len(text) < 30 and _key(text) in _KNOWN


def is_symbol(text: str) -> bool:
    """Tell whether a unit is written just as its symbol is: `kA`, but not `KA`, which may be a name."""
    return text in _OTHERS or any(text in units for units in UNITS.values())


def unit_name(unit: str, channel: str) -> str | None:
    """Return the usual spelling of a unit, or None if it does not measure what the channel does."""
    if channel in _AIR and _key(unit) in _BY_VOLUME:
        return "%"
    return _BY_KEY.get(channel_unit(channel) or "", {}).get(_key(unit))


@lru_cache(maxsize=4096)
def channel_unit(channel: str) -> str | None:
    """Return the key of `UNITS` that a channel's name ends in, unless its kind of asset declares another.

    A kind does so by an entry point that is named for the unit, and that leads to a pattern of channel names.
    """
    for unit, place in offered("agewatch.channel_units").items():
        if re.fullmatch(pkgutil.resolve_name(place), channel):
            return unit
    return next((ending for ending in UNITS if channel.endswith(f"_{ending}")), None)


def conversion(unit: str, channel: str) -> Conversion:
    """Return the conversion from a unit to a channel's, or raise ValueError with the units that would fit."""
    units = UNITS.get(channel_unit(channel) or "", {}) | ({"%": Conversion(1e4)} if channel in _AIR else {})
    if name := unit_name(unit, channel):
        return units[name]
    mend = f"Use one of: {', '.join(units)}." if units else "It has none; leave the unit out."
    raise ValueError(f"{unit!r} is not a unit of {channel}. {mend}")
