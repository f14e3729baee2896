"""Whether InfluxDB keeps the last value of a point that is written again. No part of the daemon runs here."""

import random
import tempfile
import time
from pathlib import Path

from agewatch_simulators.servers import InfluxDB, open_local
from tests.benchmarks.measuring import show
from tests.harness import MINUTE, T0, Database

SERIES = 20
WEEK = 7 * 24 * 60
# Each pass then ends in a file of its own, as it does when ten idle minutes or 25 MB of writes follow it.
SMALL_CACHE = "cache-snapshot-memory-size = 1000"

CASES = {
    "Six readings up to an hour late": [lambda chance: WEEK - chance.randrange(60)] * 6,
    "The whole week written again": [lambda _: 0],
    "The whole week written again twice": [lambda _: 0] * 2,
    "Six readings up to a week late": [lambda chance: chance.randrange(WEEK)] * 6,
}


def outdated(database, truth):
    """Count the series that have an old value anywhere, and those that have it as their last."""
    found = database.query("SELECT sum(pass), last(pass) FROM points GROUP BY number")
    assert len(found) == SERIES
    rows = [(row, truth[int(row["number"])]) for row in found]
    return sum(row["sum"] != sum(mine) for row, mine in rows), sum(row["last"] != mine[-1] for row, mine in rows)


def write_pass(database, truth, number, first_of):
    lines = []
    for series, values in enumerate(truth):
        first = first_of()
        values[first:] = [number] * (WEEK - first)
        lines += [f"points,number={series} pass={number} {T0 + at * MINUTE}000" for at in range(first, WEEK)]
    open_local(f"{database.url}/write?db={database.name}", "\n".join(lines).encode())
    time.sleep(2)


def main():
    for name, rewinds in CASES.items():
        with tempfile.TemporaryDirectory() as folder, InfluxDB(Path(folder), data_settings=SMALL_CACHE) as server:
            database, chance, truth = Database(server), random.Random(0), [[] for _ in range(SERIES)]
            database.create_with_long_shards()
            for number, rewind in enumerate([lambda _: 0, *rewinds]):
                write_pass(database, truth, number, lambda rewind=rewind, chance=chance: rewind(chance))
            at_once = outdated(database, truth)
            server.stop()
            server.data_settings += '\ncompact-full-write-cold-duration = "2s"'
            server.start()
            time.sleep(15)
            compacted = outdated(database, truth)
            database.query("DROP SERIES FROM points")
            write_pass(database, truth, len(rewinds) + 1, lambda: 0)
            anew, _ = outdated(database, truth)
            show(
                name,
                f"old values in {at_once[0]} of {SERIES} series, in {compacted[0]} once compacted, and in "
                f"{anew} once dropped and written anew; last() old in {at_once[1] + compacted[1]}",
            )


if __name__ == "__main__":
    main()
