"""A thread with its own connection to the store, which keeps slow work off the event loop."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Self, TypeVar

from agewatch.store.database import Store

T = TypeVar("T")


class Worker:
    def __init__(self, name: str, folder: Path) -> None:
        self.store = Store(folder)
        self._thread = ThreadPoolExecutor(1, name)

    async def __call__(self, call: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, call)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._thread.shutdown(cancel_futures=True)
        self.store.sql.close()
