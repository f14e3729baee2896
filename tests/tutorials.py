"""Following a tutorial as its reader does. `python -m tests.remake_tutorials` rewrites the pages with this.

A page's `toml` block is saved as site.toml, and each command of its `console` blocks is run. Its `sh` blocks, which
install and clean up, are not. Output that begins with `…` is shown from the line of `_CUT_AT` on.
"""

import contextlib
import json
import re
import shlex
import socket
import subprocess
import sys
from pathlib import Path

from agewatch_simulators.servers import find_program, free_port, open_local
from tests.harness import ROOT, cli, wait_for

PAGES = sorted((ROOT / "docs/tutorials").glob("*.md"))
PART = re.compile(r"^```(?P<language>toml|console)\n(?P<block>.*?)^```$|^!\[[^]]*\]\((?P<picture>[^)]*)\)", re.M | re.S)

_COMMAND = re.compile(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", re.M)
_CUT_AT = "Aged  "
_PAGE_PORT, _BROKER_PORT = "8470", "18830"
# The lines that the pages' prose rests on. Others may change without making a page wrong.
_KEY_LINE = re.compile(
    r"^time,|: \d+ rows$|^(Readings|Set aside|Hot spot|Highest hot spot|Load|Mean ageing rate \S+|Aged|Observed"
    r"|Life used in all)  |^Wrote |^site\.toml|t2/hot_spot"
)


def key_lines(text):
    """Return the key lines, without their times and their padding."""
    lines = [line for line in text.splitlines() if _KEY_LINE.search(line) and not line.startswith("$ ")]
    return [" ".join(re.sub(r"\d{4}-\d\d-\d\d[T ][\d:.]+(Z| UTC)?", "TIME", line).split()) for line in lines]


class Reader(contextlib.ExitStack):
    """Somebody in an empty folder, with free ports in place of the pages'. Leaving stops what they started."""

    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self.ports = {_PAGE_PORT: str(free_port()), _BROKER_PORT: str(free_port())}
        self.url = f"http://127.0.0.1:{self.ports[_PAGE_PORT]}/"
        (folder / "deploy").symlink_to(ROOT / "deploy")

    def follow(self, page, photograph=lambda reader, file: None):
        """Return the page's text with the output of this run. Call `photograph` on coming to each picture."""

        def do(part):
            if part["picture"]:
                photograph(self, page.with_name(part["picture"]))
            elif part["language"] == "toml":
                Path("site.toml").write_text(_swap(part["block"], self.ports), encoding="utf-8")
            else:
                return f"```console\n{_COMMAND.sub(self._transcribe, part['block'])}```"
            return part[0]

        with contextlib.chdir(self.folder):
            return PART.sub(do, page.read_text(encoding="utf-8"))

    def _transcribe(self, step):
        command, shown = step.groups()
        output = self._run(shlex.split(_swap(command, self.ports).replace("\\\n", "")))
        output = _swap(output, {free: written for written, free in self.ports.items()}).replace(f"{self.folder}/", "")
        if shown.startswith("…"):
            output = "…\n" + output[output.index(_CUT_AT) :]
        return f"$ {command}\n" + "".join(f"{line.rstrip()}\n" for line in output.splitlines())

    def _run(self, words):
        """Return what a command prints, once it has had the effect that a reader would wait for."""
        if words[-1] == "&":
            self._start(words[: words.index(">")], Path(words[words.index(">") + 1]))
            return ""
        if words[0] == "agewatch":
            code, out, err = cli(*words[1:])
            assert code == 0, err
            return out + err
        output = subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True, timeout=60).stdout
        if "agewatch/t2" in words:
            wait_for(lambda: self._status()["alarms"], what="the alarm")
        return output

    def _start(self, words, log):
        is_daemon = words[0] == "agewatch"
        program = [sys.executable, "-m", "agewatch"] if is_daemon else [find_program(Path(words[0]).name)]
        with log.open("wb") as output:
            process = self.enter_context(subprocess.Popen([*program, *words[1:]], stdout=output, stderr=output))
        self.callback(process.terminate)

        def ready():
            assert process.poll() is None, log.read_text()
            with contextlib.suppress(OSError):
                if is_daemon:
                    return self._status()["sources"][0]["connected"]
                socket.create_connection(("127.0.0.1", int(self.ports[_BROKER_PORT])), 1).close()
                return True

        wait_for(ready, what=log.read_text)

    def _status(self):
        return json.loads(open_local(f"{self.url}api/status"))


def _swap(text, ports):
    return re.sub(rf"\b({'|'.join(ports)})\b", lambda port: ports[port[0]], text)
