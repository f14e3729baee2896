"""The long form of the fault campaign."""

import sys
import tempfile
from collections import Counter
from pathlib import Path

from tests.benchmarks.measuring import show
from tests.faults.campaign import campaign


def main(seeds=range(10, 14), rounds=50):
    events = Counter()
    for seed in seeds:
        with tempfile.TemporaryDirectory() as folder:
            events += campaign(Path(folder), seed, rounds)
    happened = ", ".join(f"{count:,} {name}" for name, count in sorted(events.items()))
    show("Fault campaign", happened, "none lost, none twice", True)


if __name__ == "__main__":
    main(*([map(int, sys.argv[1:])] if sys.argv[1:] else []))
