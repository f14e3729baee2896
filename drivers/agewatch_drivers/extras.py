"""Libraries that only some sites need, and the command that installs one."""

import importlib.util
import json
import shlex
import sys
from importlib import metadata
from pathlib import Path
from urllib.parse import unquote, urlsplit


def missing_extra(extra: str, module: str) -> str | None:
    """Return the rest of a sentence on how to install an extra, or None if its module is there. Nothing is imported."""
    if importlib.util.find_spec(module):
        return None
    return f"needs the extra {extra}, which is not installed. Run: {install_command(extra)}"


def install_command(extra: str) -> str:
    """Return the command that adds an extra to this Python, from the project's folder and at its tested versions."""
    checkout = Path(__file__).parents[2]
    editable = (checkout / "constraints.txt").is_file()
    folder = checkout if editable else _installed_from()
    command = [sys.executable, "-m", "pip", "install", "-c", str((folder or Path()) / "constraints.txt")]
    command += [*(["-e"] if editable else []), f"{folder or '.'}[{extra}]"]
    return shlex.join(command) + ("" if folder else "  # in the folder of agewatch's source")


def _installed_from() -> Path | None:
    """Return the folder that pip installed the project from, if it is still there."""
    try:
        origin = json.loads(metadata.distribution("agewatch").read_text("direct_url.json") or "{}")
        folder = Path(unquote(urlsplit(origin["url"]).path))
        return folder if (folder / "constraints.txt").is_file() else None
    except (metadata.PackageNotFoundError, KeyError, ValueError, OSError):
        return None
