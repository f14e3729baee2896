"""Coverage-guided fuzzing of every parser written here, each for a bounded time and in a process of its own.

`python -m tests.benchmarks.fuzz [SECONDS [NAME...]]`. Keep what it finds in tests/faults/test_fuzz_findings.py.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.benchmarks.measuring import show
from tests.harness import ROOT

# Instrumenting takes an import hook, so the child must not have imported the product yet.
CHILD = """
import sys, atheris
with atheris.instrument_imports(include=["agewatch", "agewatch_drivers"]):
    from tests.faults.parsers import PARSERS
    parse, seeds = PARSERS[sys.argv.pop(1)]
    for seed in seeds:
        parse(seed)
atheris.Setup(sys.argv, parse)
atheris.Fuzz()
"""


def main(seconds=45, *names):
    from tests.faults.parsers import PARSERS

    for name in names or PARSERS:
        with tempfile.TemporaryDirectory() as folder:
            for number, seed in enumerate(PARSERS[name][1]):
                Path(folder, str(number)).write_bytes(seed)
            limits = [f"-max_total_time={seconds}", "-max_len=2000", "-timeout=10", "-rss_limit_mb=1000", "-seed=1"]
            command = [sys.executable, "-c", CHILD, name, folder, f"-artifact_prefix={folder}/found-", *limits]
            done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, errors="replace")
            findings = [file.read_bytes() for file in Path(folder).glob("found-*")]
        if done.returncode:
            print(done.stdout[-1500:], done.stderr[-1500:] * (not findings), *map(repr, findings), sep="\n")
        runs = re.findall(r"^#(\d+)", done.stderr, re.MULTILINE) or ["0"]
        show(f"Fuzzing {name}", f"{int(runs[-1]):,} inputs", "no crash, hang or bad value", not done.returncode)


if __name__ == "__main__":
    main(*sys.argv[1:])
