"""Apprise's real plugins, each pointed at an SMTP or HTTP server on loopback. The services themselves are stand-ins."""

import contextlib
import email
import email.policy
import json
import signal
import socket
import ssl
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import trustme
from aiosmtpd.controller import Controller
from apprise.plugins import pagerduty, slack

from agewatch.alarms import notifying
from agewatch.outputs.services import Delivery, TargetSettings
from agewatch.store.alarms import Event
from agewatch_drivers.times import now_us
from agewatch_simulators.servers import free_port, open_local
from tests.end_to_end.test_alarms import SITE, hook, levels, listening, send  # noqa: F401
from tests.harness import MINUTE, ROOT, T0, wait_for

# ruff: noqa: F811

HEAT = f"{SITE}[alarms.ageing_rate]\nenabled = false\n"
MARKUP = "<!channel> <at>all</at> [a](http://b) <b>*c*</b>"


@pytest.fixture(autouse=True)
def loopback_only(monkeypatch):
    look_up = socket.getaddrinfo

    def guarded(host, *rest, **options):
        assert host in ("127.0.0.1", socket.gethostname()), host
        return look_up(host, *rest, **options)

    monkeypatch.setattr(socket, "getaddrinfo", guarded)
    monkeypatch.setenv("no_proxy", "*")


class Service(BaseHTTPRequestHandler):
    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        status = self.server.answer(body)
        (self.server.taken if status == 200 else self.server.refused).append(body)
        self.send_response(status)
        self.send_header("Content-Length", "2")
        self.end_headers()
        self.wfile.write(b"ok")

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def serving(tls=None):
    with ThreadingHTTPServer(("127.0.0.1", 0), Service) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        server.taken, server.refused, server.answer = [], [], lambda _: 200
        server.address = f"127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.05]).start()
        try:
            yield server
        finally:
            server.shutdown()


@pytest.fixture
def service():
    with serving() as server:
        yield server


class Mailbox:
    def __init__(self):
        self.port, self.mails, self.unknown = free_port(), [], set()
        self.url = f"mailto://127.0.0.1:{self.port}?from=agewatch@example.org&to=ops@example.org"

    async def handle_RCPT(self, _server, _session, envelope, address, _options):
        if address in self.unknown:
            return "550 No such user"
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, _server, _session, envelope):
        self.mails.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
        return "250 OK"


@pytest.fixture
def mailbox():
    box = Mailbox()
    server = Controller(box, "127.0.0.1", box.port, server_hostname="localhost")
    server.start()
    yield box
    server.stop()


def delivery(url, level=1, asset="t1", site="north"):
    return Delivery(
        TargetSettings(url=url), notifying.message(site, Event(1, asset, "hot_spot", None, level, MARKUP, 1, T0))
    )


def target(name, url, more=""):
    return f'[alarms.notify.{name}]\nurl = "{url}"\n{more}\n'


def titles(service):
    return [body["title"].split(":")[0] for body in service.taken]


def test_mail_is_plain_text_and_a_name_cannot_add_a_header(mailbox):
    assert delivery(mailbox.url, site="송파\r\nBcc: x@example.org").attempt() is None
    (mail,) = mailbox.mails
    assert (mail["Subject"], mail["Bcc"]) == ("Warning: 송파 Bcc: x@example.org, t1: hot spot", None)
    assert (mail.get_content_type(), mail.get_content().splitlines()[0]) == ("text/plain", MARKUP)


def test_a_retry_for_one_recipient_does_not_repeat_the_mail_to_another(mailbox):
    mailbox.unknown = {"new@example.org"}
    sending = delivery(f"{mailbox.url},new@example.org")
    assert sending.attempt().problem == "some recipients were refused"
    mailbox.unknown = set()
    assert sending.attempt() is None
    assert [mail["To"] for mail in mailbox.mails] == ["ops@example.org", "new@example.org"]


def test_slack_gets_no_mention_or_link_from_a_message(service, monkeypatch):
    monkeypatch.setattr(slack.NotifySlack, "webhook_url", f"http://{service.address}")
    assert delivery("slack://T1JJ3T3L2/A1BRTD4JD/SECRET", site="<!here>").attempt() is None
    (body,) = service.taken
    assert (body["mrkdwn"], "<" in json.dumps(body)) == (False, False)
    assert body["attachments"][0]["text"].startswith("&lt;!channel&gt;")


def test_teams_gets_no_mention_or_link_from_a_message(monkeypatch, tmp_path):
    authority, tls = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(tmp_path / "ca.pem"))
    with serving(tls) as service:
        assert delivery(f"workflows://{service.address}/flow/SECRET", site="[a](b)").attempt() is None
    card = service.taken[0]["attachments"][0]["content"]
    title, body = (block["text"] for block in card["body"])
    assert (title, "entities" in card["msteams"]) == (r"Warning: \[a\]\(b\), t1: hot spot", False)
    assert r"\[a\]\(http://b\)" in body


def test_pagerduty_resolves_the_incident_of_the_alarm_that_clears(service, monkeypatch):
    monkeypatch.setitem(pagerduty.PAGERDUTY_API_LOOKUP, "us", f"http://{service.address}")
    for level, asset in ((1, "t1"), (2, "t1"), (2, "t2"), (0, "t1")):
        assert delivery("pagerduty://routing@SECRET", level, asset).attempt() is None
    assert [body["event_action"] for body in service.taken] == ["trigger"] * 3 + ["resolve"]
    assert [body["payload"]["severity"] for body in service.taken[:2]] == ["warning", "critical"]
    assert [body["dedup_key"] == service.taken[0]["dedup_key"] for body in service.taken] == [True, True, False, True]


def test_the_test_message_says_which_target_fails_without_its_url(rig, service, mailbox):
    service.answer = lambda _: 403
    rig.configure(
        SITE + target("mail", mailbox.url) + target("phones", f"ntfy://{service.address}/SECRET?mode=private")
    )
    code, out, error = rig.cli("alarms", "test", "--json")
    assert json.loads(out)["targets"] == [{"name": "mail", "problem": None}, {"name": "phones", "problem": "HTTP 403"}]
    assert (code, error, [mail["Subject"] for mail in mailbox.mails]) == (1, "", ["Test: north/1"])


@pytest.mark.parametrize("url", ["nothing://SECRET", "slack://SECRET", "SECRET", "pagerduty://a@SECRET?region=SECRET"])
def test_a_wrong_url_is_refused_without_being_quoted(rig, url):
    code, _, error = rig.configure(SITE + target("ops", url)).cli("check")
    assert (code, "alarms.notify.ops.url is not a URL" in error, "SECRET" in error) == (2, True, False)


def test_apprise_is_needed_only_once_it_is_configured(rig, service):
    without = "import sys; sys.modules['apprise'] = None; from agewatch.cli import main; main()"
    command = [sys.executable, "-c", without, "alarms", "-c", rig.config]
    rig.configure(SITE)
    assert subprocess.run(command, capture_output=True).returncode == 0
    rig.configure(SITE + target("ops", f"json://{service.address}"))
    ended = subprocess.run(command, capture_output=True, text=True)
    assert (ended.returncode, f"-e '{ROOT}[notify]'" in ended.stderr) == (2, True)


def test_each_target_gets_its_levels_in_order_through_a_kill_while_another_hangs(rig, broker, service, mailbox):
    service.answer = lambda _: 503
    with socket.create_server(("127.0.0.1", 0)) as mute:
        rig.configure(
            HEAT
            + '[alarms.notify_down]\ndelay = "0s"\n'
            + target("hung", f"json://127.0.0.1:{mute.getsockname()[1]}/SECRET?rto=300")
            + target("phones", f"ntfy://{service.address}/SECRET?mode=private")
            + target("mail", mailbox.url, 'min_level = "critical"'),
            broker,
        ).start()
        send(broker, now_us() - 60 * MINUTE, [125] * 10 + [145] * 10 + [90] * 10 + [125] * 10)
        status = rig.wait(lambda status: len(status["alarms"]) == 2 and len(mailbox.mails) == 2)
        assert {alarm["id"] for alarm in status["alarms"]} == {"t1/hot_spot", "$daemon/notify_down/phones"}
        assert [one["problem"] for one in status["notify"]] == [None, "HTTP 503", None]
        assert open_local(rig.url).decode().count("<b>failing</b><small>HTTP 503") == 1
        assert "HTTP 503" in rig.cli("status").out
        assert b'target="phones"} 1.0' in open_local(f"{rig.url}/metrics")
        rig.stop(signal.SIGKILL)

        service.answer = lambda _: 200
        rig.start()
        wait_for(lambda: len(service.taken) == 5)
        heat = [body["title"].split(":")[0] for body in service.taken if "hot spot" in body["title"]]
        assert heat == ["Warning", "Critical", "Cleared", "Warning"]
        assert rig.stop() == 0
    assert [mail["Subject"].split(":")[0] for mail in mailbox.mails] == ["Critical", "Cleared"]
    assert "SECRET" not in rig.log + json.dumps(status)


def test_a_shelf_marks_the_topic_and_the_metrics_and_holds_back_the_rest(rig, broker, service, hook):
    rig.configure(HEAT + hook.toml + target("ops", f"json://{service.address}"), broker).start()
    start_us, topic = now_us() - 60 * MINUTE, "alarms/t1/hot_spot"
    with listening(broker) as heard:
        send(broker, start_us, [125] * 10)
        wait_for(lambda: service.taken and hook.taken)
        assert rig.cli("alarms", "shelve", "t1/hot_spot", "--for", "1d", "--reason", "agreed").code == 0
        wait_for(lambda: heard(topic)[-1]["shelved_reason"] == "agreed")
        assert (
            b'name="hot_spot",site="north/1"} 1.0' in open_local(f"{rig.url}/metrics").split(b"alarm_shelved{")[1][:99]
        )
        send(broker, start_us + 10 * MINUTE, [90] * 10 + [125] * 10)
        wait_for(lambda: levels(heard(topic))[-2:] == ["cleared", "warning"])
        assert rig.cli("alarms", "shelve", "t1/hot_spot", "--for", "1s", "--reason", "ending").code == 0
        wait_for(lambda: len(service.taken) == len(hook.taken) == 2 and heard(topic)[-1]["shelved_until"] is None)
        span = "--since", "2020-01-01", "--until", "2099-01-01"
        assert rig.cli("logbook", "exclude", "t1", *span).code == 0
        wait_for(lambda: len(service.taken) == len(hook.taken) == 3)
    assert (titles(service), levels(hook.taken)) == (
        ["Warning", "Warning", "Cleared"],
        ["warning", "warning", "cleared"],
    )
    assert not [key for key in hook.taken[1] if key.startswith(("shelved", "acknowledged"))]
