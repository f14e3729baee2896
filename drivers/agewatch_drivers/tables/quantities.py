"""Which unit a column is in, from its cells, its heading, the lines above it and the user."""

import re
from collections.abc import Sequence
from pathlib import Path

from agewatch_drivers.errors import InputError
from agewatch_drivers.readings import excerpt
from agewatch_drivers.tables.layout import Options
from agewatch_drivers.tables.names import Heading, Label, degrees_in, name_key
from agewatch_drivers.units import UNITS, channel_unit, conversion, unit_name

_UNIT_LINE = re.compile(r"\b(?:units?|einheit|단위)\b\W*(?:in )?([^\s,;)\]]+)|\b([pnµμ]F)\b", re.IGNORECASE)


def choose_unit(
    path: Path, name: str, channel: str, heading: Heading, preamble: Sequence[str], options: Options
) -> tuple[str | None, str]:
    """Return the unit of the values that `heading` describes, as `UNITS` spells it, and how that is known."""
    option = options.units.get(channel) or options.units.get(name)
    if option:
        try:
            conversion(option, channel)
        except ValueError as error:
            raise InputError(f"--unit {name}={option}: {error}") from None
    if not (units := UNITS.get(channel_unit(channel) or "")):
        return None, ""
    own, given = next(iter(units)), unit_name(option or options.unit or "", channel)
    labels = [label for label in heading.labels if label.unit]
    if not labels and "_" in channel and name_key(channel) in map(name_key, heading.texts):
        labels = [Label("", own)]
    if not labels and unit_name(heading.shared_unit or "", channel):
        labels = [Label("", heading.shared_unit, len(heading.shared_unit or "") > 1)]
    column = f'{path}: "{excerpt(heading.name)}"'
    # A letter after the channel's own name, as in top_oil_f, can be nothing but a unit.
    stem = name_key(name.removesuffix(f"_{channel_unit(channel)}"))
    sure = [label.unit or "" for label in labels if label.sure or label.stem == stem]
    stated = list(dict.fromkeys(filter(None, (unit_name(unit, channel) for unit in sure))))
    if sure and not stated:
        raise InputError(
            f"{column} is in {excerpt(sure[0])}, which is not a unit of {name} ({', '.join(units)}). "
            "Choose the right column with --map, or correct the file."
        )
    if len(stated) > 1 and name_key(channel) == name_key(heading.name):
        stated.remove(own)
    if given:
        # `bar` does not say whether the pressure is gauge or absolute, so `barg` adds to it.
        if stated and not any(given in (unit, f"{unit}g", f"{unit}a") for unit in stated):
            raise InputError(f"{column} is in {stated[0]}, but --unit says {given}. Leave it out, or correct the file.")
        return given, "from --unit"
    if stated and f"{stated[0]}g" in units and re.search(r"gauge|\brel|게이지", heading.name, re.IGNORECASE):
        stated.append(f"{stated[0]}g")
    if len(stated) == 1:
        return stated[0], "taken as absolute" if f"{stated[0]}g" in units else ""
    hints = [label.unit or "" for label in labels]
    above = [unit for line in preamble for unit in [*degrees_in(line), *map("".join, _UNIT_LINE.findall(line))]]
    possible = stated or list(dict.fromkeys(filter(None, (unit_name(unit, channel) for unit in hints + above))))
    if possible in ([], [own]):
        return own, "" if possible else "assumed"
    if len(possible) == 1 and not any(unit_name(unit, channel) for unit in hints):
        return possible[0], "from above the header"
    choices = " or ".join(dict.fromkeys(stated or [*possible, own]))
    raise InputError(f"{column} may be in {choices}. Pass --unit {name}=UNIT.")
