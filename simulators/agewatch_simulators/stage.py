"""What a device gets from the demo, and what it adds to it."""

import contextlib
import itertools
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from agewatch_drivers.times import SECOND_US
from agewatch_simulators.links import Pty

LIVE_STEP_US = 5 * SECOND_US


@dataclass(frozen=True)
class Stage:
    folder: Path
    """Where the site file is written."""
    broker_url: str
    now_us: int
    cleanup: contextlib.ExitStack

    def pty(self, name: str) -> Pty:
        return self.cleanup.enter_context(Pty(self.folder / name))

    def times(self, history_us: int, step_us: int) -> Iterator[int]:
        """Yield the times of a history that ends now, and then live ones without end."""
        return itertools.chain(
            range(self.now_us - history_us, self.now_us, step_us), itertools.count(self.now_us, LIVE_STEP_US)
        )


class Scene(NamedTuple):
    toml: str
    """Whole tables to add to the site file, which already has an MQTT source for agewatch's own topics."""
    play: Callable[[], Awaitable[None]] | None = None
    """Started once the daemon is listening, and cancelled when the demo ends."""
