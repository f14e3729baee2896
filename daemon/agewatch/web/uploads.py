"""Uploaded files, and running `agewatch import` on them in a child process, so that no file can harm the daemon."""

import asyncio
import contextlib
import json
import re
import secrets
import shlex
import shutil
import signal
import sys
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import structlog

from agewatch.site.model import Site
from agewatch_drivers.errors import InputError, suggest
from agewatch_drivers.threads import in_background

log = structlog.get_logger()

MOST_KEPT = 4
KEPT_S = 3600
IMPORT_S = 600
IMPORT_BYTES = 1 << 30

OPTIONS = {
    "--map": "CHANNEL=COLUMN",
    "--time": "COLUMN",
    "--timezone": "ZONE",
    "--date-order": "dmy|mdy|ymd",
    "--unit": "[CHANNEL=]UNIT",
    "--scale": "[CHANNEL=]FACTOR",
    "--decimal": "point|comma",
    "--separator": "SIGN",
    "--encoding": "NAME",
    "--sheet": "NAME",
    "--rows-of": "[COLUMN=]NAME",
    "--at": "TIME",
    "--repeated-hour": "first|second",
    "--time-of": "CHANNEL=COLUMN",
    "--period": "MINUTES",
    "--value": "COLUMN",
    "--quality": "[CHANNEL=]COLUMN",
    "--good": "CODE",
    "--one-series": None,
    "--partial": None,
    "--lab": None,
    "--dump": None,
    "--replace": None,
}
"""Those of `import` that say how a file is read, each with what it takes. No other may come from the page."""

_PREFIX = ".upload-"
_MOST_OUTPUT_BYTES = 1 << 20
_MOST_NAME_BYTES = 200
_NOT_THE_MESSAGE = re.compile(r"^(.*: \d+% read\n|Usage: .*\nTry .*\n+Error: )", re.MULTILINE)


@dataclass
class Upload:
    token: str
    path: Path
    asset: str
    options: str = ""
    """As they were typed."""
    busy: bool = True
    summary: dict[str, Any] | None = None
    """What `import --json` last printed."""
    problem: str | None = None
    task: asyncio.Task[None] | None = field(default=None, repr=False)
    """Runs `import`, and then waits to discard the file."""
    answered: asyncio.Event = field(default_factory=asyncio.Event, repr=False)

    @property
    def is_stored(self) -> bool:
        return self.summary is not None and not self.summary["dry_run"]


class Uploads:
    def __init__(self) -> None:
        self.kept: dict[str, Upload] = {}
        self._one_at_a_time = asyncio.Lock()

    async def receive(self, site: Site, asset: str, name: str, chunks: AsyncIterator[bytes]) -> Upload:
        """Keep a file in a folder of its own. To make room, the oldest that is not in use goes."""
        while len(self.kept) >= MOST_KEPT:
            if not (idle := [upload for upload in self.kept.values() if not upload.busy]):
                raise InputError(f"{MOST_KEPT} files are already being worked on. Try again in a moment.")
            await self.discard(next((upload for upload in idle if upload.is_stored), idle[0]))
        token = secrets.token_hex(16)
        path = site.daemon.data_dir.absolute() / f"{_PREFIX}{token}" / _plain_name(name)
        upload = self.kept[token] = Upload(token, path, asset)
        try:
            await in_background(partial(path.parent.mkdir, 0o700))
            with await in_background(lambda: path.open("wb")) as file:
                async for chunk in chunks:
                    await in_background(partial(file.write, chunk))
        except BaseException:
            await self.discard(upload)
            raise
        return upload

    def start(self, site: Site, upload: Upload, options: str, *more: str) -> None:
        """Begin to run `import`. The outcome appears in `upload`."""
        arguments = [*import_options(options), *more, f"--asset={upload.asset}", f"--config={site.path.absolute()}"]
        if upload.task:
            upload.task.cancel()
        upload.options, upload.busy, upload.summary, upload.problem = options, True, None, None
        upload.answered.clear()
        upload.task = asyncio.create_task(self._work(upload, arguments))

    async def discard(self, upload: Upload) -> None:
        self.kept.pop(upload.token, None)
        if upload.task and upload.task is not asyncio.current_task():
            upload.task.cancel()
            await asyncio.wait([upload.task])
        await _remove(upload.path.parent)

    async def close(self) -> None:
        await asyncio.gather(*map(self.discard, list(self.kept.values())))

    async def _work(self, upload: Upload, arguments: list[str]) -> None:
        try:
            async with self._one_at_a_time:
                upload.summary = await _run_import(upload.path, arguments)
        except InputError as error:
            upload.problem = str(error)
        except (OSError, ValueError) as error:
            log.exception("an upload could not be imported")
            upload.problem = f"The import failed with {type(error).__name__}. The daemon's log has more."
        if upload.problem and "--dry-run" not in arguments:
            upload.problem += " Any readings that it had stored by then are in the logbook as an import."
        if upload.is_stored:
            await _remove(upload.path.parent)
        upload.busy = False
        upload.answered.set()
        await asyncio.sleep(KEPT_S)
        await self.discard(upload)


async def remove_leftovers(data_dir: Path) -> None:
    """Remove the uploads of a daemon that was killed."""
    for folder in data_dir.glob(f"{_PREFIX}*"):
        await _remove(folder)


def import_options(typed: str) -> list[str]:
    """Return typed options as arguments. Each is joined to its value, which thus cannot pass for another option."""
    try:
        words = iter(shlex.split(typed))
    except ValueError:
        raise InputError("Options: a quotation mark is not closed, or a backslash ends the line.") from None
    arguments = []
    for word in words:
        name, _, value = word.partition("=")
        if name not in OPTIONS:
            raise InputError(
                f"{word} is not an option that can be given here. {suggest(name, OPTIONS)} "
                "Put quotation marks around a value with spaces."
            )
        if OPTIONS[name] and not (value := value or next(words, "")):
            raise InputError(f"{name} lacks its value. Write it as {name} {OPTIONS[name]}.")
        arguments.append(f"{name}={value}" if value else name)
    return arguments


async def run_confined(folder: Path, *arguments: str | Path) -> tuple[int, bytes, str]:
    """Run an agewatch command within limits, and return its exit code, its output and its messages."""
    # With -P, no file in the working folder can pass for a module.
    confined = [sys.executable, "-P", "-m", "agewatch.web.confined", str(IMPORT_S), str(IMPORT_BYTES)]
    with TemporaryFile(dir=folder) as out, TemporaryFile(dir=folder) as err:
        child = await asyncio.create_subprocess_exec(
            *confined, *arguments, stdin=asyncio.subprocess.DEVNULL, stdout=out, stderr=err
        )
        try:
            code = await child.wait()
        finally:
            if child.returncode is None:
                child.kill()
                await child.wait()
        out.seek(0)
        err.seek(0)
        return code, out.read(_MOST_OUTPUT_BYTES), err.read(_MOST_OUTPUT_BYTES).decode(errors="replace")


@contextlib.asynccontextmanager
async def scratch_folder(data_dir: Path) -> AsyncIterator[Path]:
    """Make a folder that goes afterwards, or else with the leftovers."""
    folder = data_dir.absolute() / f"{_PREFIX}{secrets.token_hex(16)}"
    await in_background(partial(folder.mkdir, 0o700))
    try:
        yield folder
    finally:
        await _remove(folder)


async def _run_import(path: Path, arguments: list[str]) -> dict[str, Any]:
    code, printed, said = await run_confined(path.parent, "import", path, "--json", *arguments)
    if code == 0:
        summary: dict[str, Any] = json.loads(printed)
        return summary
    said = _NOT_THE_MESSAGE.sub("", said).replace(f"{path.parent}/", "").strip()
    if code == 2:
        raise InputError(said[:2000])
    log.warning("an upload's import failed", file=path.name, code=code, said=said[-2000:])
    why = (
        f"took more than {IMPORT_S} s"
        if code == -signal.SIGALRM
        else f"failed, perhaps for want of more than {IMPORT_BYTES >> 20:,} MB of memory (the daemon's log has more)"
    )
    raise InputError(f"{path.name}: the import {why}. Split the file, or run agewatch import on the gateway.")


def _plain_name(name: str) -> str:
    """Return the last part of a browser's file name. Its end is kept, since that tells the format."""
    printable = "".join(filter(str.isprintable, re.split(r"[/\\]", name)[-1]))
    short = printable.encode()[-_MOST_NAME_BYTES:].decode(errors="ignore")
    return short if short.strip(". ") else "upload"


async def _remove(folder: Path) -> None:
    await in_background(partial(shutil.rmtree, folder, ignore_errors=True))
