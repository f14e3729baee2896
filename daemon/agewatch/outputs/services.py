"""One message to one service, such as e-mail or Slack, through Apprise. The URL is a secret.

Apprise's own `notify` sends from a pool of threads that the interpreter waits for at exit, so plugins are called here.
"""

import hashlib
import logging
import re
import threading
import warnings
from functools import cache
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import SecretStr, field_validator

from agewatch.assets.rule import CLEARED, CRITICAL, WARNING
from agewatch_drivers.extras import install_command
from agewatch_drivers.settings import Settings, any_case

_TYPES = {CLEARED: "success", WARNING: "warning", CRITICAL: "failure", None: "info"}


class TargetSettings(Settings):
    url: SecretStr
    min_level: Annotated[Literal["warning", "critical"], any_case()] = "warning"

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: SecretStr) -> SecretStr:
        _plugin(url)
        return url


class Message(NamedTuple):
    title: str
    body: str
    level: int | None
    """None for a test."""
    subject: str
    """The same for all the messages of one alarm."""


class Failure(NamedTuple):
    problem: str
    """In our own words, since Apprise's may quote the URL."""
    http_status: int | None = None


class Delivery:
    """A message on its way. A recipient who has taken it does not get it again when another must be retried."""

    def __init__(self, settings: TargetSettings, message: Message) -> None:
        self.reached: list[object] = []
        self._settings = settings
        self._message = message

    def attempt(self) -> Failure | None:
        """Send the message, and block until that has worked or failed."""
        _heard.status = None
        try:
            if self._send():
                return None
        except Exception as error:
            return Failure(f"Apprise failed with {type(error).__name__}")
        if _heard.status:
            return Failure(f"HTTP {_heard.status}", _heard.status)
        return Failure("some recipients were refused" if self.reached else "no answer, or the message was refused")

    def _send(self) -> bool:
        from apprise import NotifyFormat
        from apprise.conversion import text_to_markdown

        plugin, message = _plugin(self._settings.url), self._message
        plugin.is_delivered = lambda key, per_message=False: key in self.reached
        plugin.mark_delivered = lambda key, per_message=False: self.reached.append(key)
        if plugin.secure_protocol == "pagerduty":
            plugin.action, plugin.dedup = "map", hashlib.sha256(message.subject.encode()).hexdigest()
        title = " ".join(message.title.split())
        # Apprise escapes the body for the service's markup, but not a title that has a field of its own.
        if plugin.title_maxlen > 0 and plugin.resolve_format(NotifyFormat.TEXT) == NotifyFormat.MARKDOWN:
            title = text_to_markdown(title)  # type: ignore[no-untyped-call]
        return bool(
            plugin.notify(
                title=title,
                body=message.body,
                notify_type=_TYPES[message.level],
                body_format=NotifyFormat.TEXT,
                overflow="truncate",
            )
        )


def _plugin(url: SecretStr) -> Any:
    """Return Apprise's plugin for a URL, or raise ValueError. Nothing is sent or looked up."""
    _silence_libraries()
    try:
        from apprise import Apprise, AppriseAsset
    except ImportError:
        raise ValueError(f"needs Apprise, which is not installed. Run: {install_command('notify')}") from None
    # Without these, messages would carry Apprise's name, and pictures from its web site.
    asset = AppriseAsset(app_id="agewatch", app_desc="agewatch", app_url="", image_url_mask="", image_url_logo="")
    try:
        plugin = Apprise.instantiate(url.get_secret_value().strip(), asset=asset)
    except Exception:
        plugin = None
    if plugin is None:
        raise ValueError("is not a URL that Apprise can use. See the examples in docs/how-to/handle-alarms.md.")
    return plugin


_heard = threading.local()


class _StatusListener(logging.Handler):
    """Keeps the HTTP status from Apprise's warnings, for the thread that caused them, and nothing else."""

    def emit(self, record: logging.LogRecord) -> None:
        if found := re.search(r"error=([1-5]\d\d)\b", record.getMessage()):
            _heard.status = int(found[1])


@cache
def _silence_libraries() -> None:
    """Their logs quote URLs and recipients."""
    for name in ("apprise", "urllib3", "requests_oauthlib", "oauthlib"):
        logger = logging.getLogger(name)
        logger.propagate = False
        logger.setLevel(logging.WARNING)
        logger.addHandler(_StatusListener())
    warnings.filterwarnings("ignore", module="urllib3")
