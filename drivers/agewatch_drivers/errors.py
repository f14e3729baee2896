"""The error that a user can mend, and the help that goes with it."""

import difflib
from collections.abc import Iterable


class InputError(Exception):
    """Bad input. The message names the place, the cause and the mend; commands print it and exit with 2."""


def suggest(name: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the known name nearest to `name`, or else lists the known ones."""
    names = {item.casefold(): item for item in known}
    if near := difflib.get_close_matches(name.strip().casefold(), names, n=1):
        return f"Did you mean {names[near[0]]}?"
    listed = list(names.values())
    if not listed:
        return "There are none."
    return f"Use one of: {', '.join(listed[:20])}{' and others' if len(listed) > 20 else ''}."
