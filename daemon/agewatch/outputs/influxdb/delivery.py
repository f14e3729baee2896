"""What to do about each of InfluxDB's answers.

Lines are given up only when InfluxDB refuses those very lines. Anything else raises, and the cursor stays.
"""

import re
from dataclasses import dataclass

from agewatch.outputs.influxdb.clients import Client, Reply
from agewatch.outputs.retrying import retry_after_s
from agewatch_drivers.readings import excerpt

MAX_RETRY_AFTER_S = 120.0

_LINES_A_REQUEST = 10_000
_ABOUT_LINES = re.compile("partial write|retention|pars|field|column|line", re.IGNORECASE)
_DROPPED = re.compile(r"partial write.*dropped=([1-9]\d*)", re.DOTALL)
_ADVICE = {
    401: "check the token, or the user and password",
    403: "the token or user may not write here",
    404: "check the URL and the database or bucket",
}


class RefusedError(OSError):
    """InfluxDB did not take a request, for a reason that may pass."""

    def __init__(self, reply: Reply) -> None:
        advice = f" ({_ADVICE[reply.status]}; the data is kept)" if reply.status in _ADVICE else ""
        super().__init__(f"HTTP {reply.status}{advice}: {excerpt(reply.text.strip())}".removesuffix(": "))
        self.reply = reply

    @property
    def wait_s(self) -> float:
        return min(retry_after_s(self.reply.retry_after), MAX_RETRY_AFTER_S)


@dataclass
class Outcome:
    written: int = 0
    dropped: int = 0
    why: str = ""


async def deliver(client: Client, lines: list[bytes]) -> Outcome:
    """Write lines, halving a request until the ones that InfluxDB will never take stand alone."""
    outcome, unexplained = Outcome(), None
    waiting = [lines[start : start + _LINES_A_REQUEST] for start in range(0, len(lines), _LINES_A_REQUEST)][::-1]
    while waiting:
        part = waiting.pop()
        reply = await client.write(b"\n".join(part))
        if reply.ok:
            outcome.written += len(part)
        elif reply.status not in (400, 413, 422) and not _DROPPED.search(reply.text):
            raise RefusedError(reply)
        elif counted := _DROPPED.search(reply.text):
            # InfluxDB has kept the rest, as it does for points older than the retention.
            dropped = min(int(counted[1]), len(part))
            outcome = Outcome(outcome.written + len(part) - dropped, outcome.dropped + dropped, reply.text)
        elif len(part) > 1:
            waiting += [part[len(part) // 2 :], part[: len(part) // 2]]
        elif reply.status == 413:
            raise RefusedError(reply)  # None of our lines is long enough to deserve that.
        else:
            outcome = Outcome(outcome.written, outcome.dropped + 1, reply.text)
            unexplained = None if _ABOUT_LINES.search(reply.text) else reply
            if unexplained and not outcome.written and outcome.dropped >= 16:
                break
    if unexplained and not outcome.written:
        # Everything is refused and no line is blamed, so the fault is in the request, as with a misplaced proxy.
        raise RefusedError(unexplained)
    return outcome
