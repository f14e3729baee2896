"""`agewatch network --json` on radial networks with ties, at 500 components and at 5,000, and on meshes."""

import tempfile
import time
from functools import partial
from pathlib import Path

from tests.benchmarks.measuring import show
from tests.daemon.network.networks import grid, radial, write
from tests.harness import cli

# Each gives about 500 components at a scale of 1.
SHAPES = {
    "Feeders of 50 components on one bus, tied at their ends": lambda scale: radial(10 * scale, 10, 10),
    "Feeders of 5 components on one bus, tied in pairs": lambda scale: radial(90 * scale, 1, 1),
    "Two long feeders, tied at every section": lambda scale: radial(2, 46 * scale, 1),
}


def seconds(path):
    """Return the CPU time from the file to the printed JSON. Starting Python would flatter the ratio."""
    started = time.process_time()
    result = cli("network", path, "--json")
    taken = time.process_time() - started
    assert result.json()["saidi_h"] > 0
    return taken


def main():
    with tempfile.TemporaryDirectory() as folder:

        def timed(*networks):
            runs = [partial(seconds, write(Path(folder, f"{at}.csv"), rows)) for at, rows in enumerate(networks)]
            return map(min, zip(*([run() for run in runs] for _ in range(5)), strict=True))

        for name, shape in SHAPES.items():
            small, large = shape(1), shape(10)
            small_s, large_s = timed(small, large)
            result = f"{len(large):,} in {large_s:.2f} s, {large_s / small_s:.1f} × the time for {len(small)}"
            show(name, result, "seconds, and at most 15 ×", large_s < 10 and large_s <= 15 * small_s)
        for side in (5, 8):
            (mesh_s,) = timed(rows := grid(side))
            show(f"A closed grid of {side} by {side} buses, to third order", f"{len(rows)} in {mesh_s:.2f} s")


if __name__ == "__main__":
    main()
