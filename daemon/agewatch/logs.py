"""Logs: readable on a terminal, JSON lines otherwise, and limited where input can flood them."""

import contextlib
import logging
import os
import sys
import time
from collections import Counter
from collections.abc import Iterable
from typing import TYPE_CHECKING

import structlog
from structlog.typing import Processor

if TYPE_CHECKING:
    from agewatch_drivers.readings import Rejected

log = structlog.get_logger()


class _Writer:
    """Writes to standard error. A log on a full disk or a closed pipe must not end the daemon."""

    def _write(self, line: str) -> None:
        with contextlib.suppress(OSError):
            os.write(2, f"{line}\n".encode(errors="backslashreplace"))

    debug = info = warning = error = critical = exception = _write


def configure(level: str) -> None:
    shared: list[Processor] = [structlog.stdlib.add_log_level, structlog.processors.TimeStamper(fmt="iso")]
    # Rich tracebacks show local variables, and secrets with them.
    final: list[Processor] = (
        [structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback)]
        if sys.stderr.isatty()
        else [structlog.processors.format_exc_info, structlog.processors.JSONRenderer()]
    )
    structlog.configure(
        processors=shared + final,
        wrapper_class=structlog.make_filtering_bound_logger(logging.getLevelNamesMapping()[level.upper()]),
        logger_factory=lambda *_: _Writer(),
    )
    # Libraries are heard only from warnings up: their debug output holds request headers.
    handler = logging.StreamHandler()
    strip = structlog.stdlib.ProcessorFormatter.remove_processors_meta
    handler.setFormatter(structlog.stdlib.ProcessorFormatter(foreign_pre_chain=shared, processors=[strip, *final]))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)


class RejectLog:
    """Logs at most one line a minute for each reason, with the number since the last and one example."""

    def __init__(self, period_s: float = 60.0) -> None:
        self._period_s = period_s
        self._quiet_until: dict[str, float] = {}
        self._counts = Counter[str]()
        self._examples: dict[str, Rejected] = {}

    def add(self, rejects: Iterable["Rejected"]) -> None:
        for item in rejects:
            self._counts[item.reason] += 1
            self._examples[item.reason] = item
        now = time.monotonic()
        for reason in [reason for reason in self._counts if now >= self._quiet_until.get(reason, now)]:
            self._quiet_until[reason] = now + self._period_s
            item, count = self._examples.pop(reason), self._counts.pop(reason)
            log.warning(
                "set aside",
                reason=item.reason.value,
                count=count,
                asset=item.asset,
                channel=item.channel,
                detail=item.detail,
            )
