"""The status page in Chromium."""

import contextlib
import json
import signal
import subprocess
import sys

import pytest
from playwright.sync_api import expect

from agewatch.assets import KINDS
from agewatch_drivers.times import now_us, to_iso
from agewatch_simulators.servers import free_port, open_local
from tests.harness import HOUR, TRANSFORMER, publish, wait_for

DESKTOP, PHONE = {"width": 1280, "height": 800}, {"width": 360, "height": 640}
REFRESH_MS = 10_000
MARKUP = "<img src=x onerror=alert(1)><script>alert(2)</script>'\"&amp;"

# Labels of an axis that lie on their neighbour, or outside their panel.
MISPLACED_LABELS = """() => [...document.querySelectorAll(".chart")].flatMap((chart) => {
    const panel = chart.getBoundingClientRect();
    const labels = [...chart.querySelectorAll("text.x, text.y")]
        .map((text) => [text.textContent, text.getBoundingClientRect()])
        .filter(([, box]) => box.width);
    const meet = (a, b) => a.left < b.right && b.left < a.right && a.top + 3 < b.bottom && b.top + 3 < a.bottom;
    const crowded = (a) => labels.some(([, b]) => a !== b && meet(a, b));
    return labels.filter(([, a]) => a.left < panel.left || a.right > panel.right || crowded(a)).map(([text]) => text);
})"""


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """The address of the demo, once every kind has figures and something is in alarm."""
    port, folder = free_port(), tmp_path_factory.mktemp("demo")
    url = f"http://127.0.0.1:{port}/"
    command = [sys.executable, "-m", "agewatch", "demo", "--port", str(port), "--dir", folder, "--seconds", "280"]

    def ready():
        assert process.poll() is None
        with contextlib.suppress(OSError):
            status = json.loads(open_local(f"{url}api/status"))
            return status["alarms"] and all(asset["as_of"] for asset in status["assets"].values())

    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        try:
            wait_for(ready, 120, "the demo")
            yield url
        finally:
            process.terminate()


def addresses(links):
    return links.evaluate_all("links => links.map((link) => link.href)")


def test_the_demo_shows_every_kind_the_network_and_an_alarm_with_the_worst_first(page, demo):
    page.goto(demo)
    assert {text.split()[0].lower() for text in page.locator(".card > small").all_inner_texts()} == KINDS.keys()
    worst = page.locator(".alarms .badge").first.inner_text()
    assert worst in ("Warning", "Critical")
    assert page.locator(".card .badge").first.inner_text() == worst
    expect(page.locator(".connections")).to_contain_text("mqtt://127.0.0.1")
    page.get_by_role("link", name="Network", exact=True).click()
    page.get_by_role("region", name="Replacement ranking").get_by_role("link", name="South transformer").click()
    expect(page.locator(".chart h2")).to_have_text(
        [
            "Forecast of life used %",
            "Tap changer's overhaul interval used %",
            "Through-fault duty, at least %",
            "Temperatures °C",
            "Load pu",
            "Life used, as estimated at the time %",
        ]
    )
    page.wait_for_load_state()
    temperatures = page.locator(".chart", has=page.get_by_role("heading", name="Temperatures"))
    patterns = temperatures.locator(".legend .line")
    assert len(set(patterns.evaluate_all("all => all.map((line) => getComputedStyle(line).strokeDasharray)"))) == 4
    temperatures.locator(".plot").hover()
    expect(page.locator("#readout")).to_contain_text("Hot spot: ")
    page.goto(f"{demo}asset?id=g1")
    expect(page.locator(".tiles li")).to_have_count(42)
    expect(page.locator(".legend").first).to_contain_text("Forecast")


@pytest.mark.parametrize("screen", [DESKTOP, PHONE], ids=["desktop", "phone"])
def test_every_view_of_the_demo_fits_the_screen(page, demo, screen):
    page.set_viewport_size(screen)
    page.goto(demo)
    assets, views = addresses(page.locator(".card")), addresses(page.locator(".top nav a"))
    assert len(views) == 7
    for url in views + assets + [f"{asset}&period=day" for asset in assets]:
        assert page.goto(url).ok
        assert page.evaluate("document.documentElement.scrollWidth") <= screen["width"], url
        assert page.evaluate(MISPLACED_LABELS) == [], url
        assert (page.locator(".plot").count() > 0) == (url not in views), url


def test_markup_in_ids_names_and_payloads_appears_as_text(page, rig, broker):
    ids = [f"a/{MARKUP}?#%2F", ".."]
    tables = "".join(f"[assets.{json.dumps(name)}]{TRANSFORMER}initial_aged_h = 175000\n" for name in ids)
    rig.configure(f"[daemon]\nsite = {json.dumps(MARKUP)}\n{tables}name = {json.dumps(MARKUP)}\n", broker)
    for name in ids:
        assert rig.import_text("time,load_a\n2026-01-01T00:00Z,500\n2026-01-01T01:00Z,500\n", name).code == 0
    rig.start()
    publish(broker, [("agewatch/<b>x", MARKUP)])
    rig.wait(lambda status: status["quarantined"] and status["alarms"])

    def look(url):
        response = page.goto(url)
        assert "default-src 'none'" in response.headers["content-security-policy"]
        assert page.locator("body script, main img").count() == 0
        assert page.locator(".brand span").inner_text() == MARKUP

    page.set_viewport_size(PHONE)
    look(rig.url)
    assert page.locator(".card h3").all_inner_texts() == [ids[0], MARKUP]
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
    for url, title in zip(addresses(page.locator(".card")), [ids[0], MARKUP], strict=True):
        look(url)
        assert page.locator("h1").inner_text() == title
    for view in ("alarms", "history", "rating", "?q=%22%3E%3Cimg+src%3Dx%3E", "quarantine"):
        look(f"{rig.url}/{view}")
    assert page.locator(".entries code").inner_text() == MARKUP


def test_the_page_keeps_itself_current_in_place_and_says_when_the_daemon_is_gone(page, rig):
    def add(hours_ago, hot_spot_c):
        rig.import_text(f"time,hot_spot_c\n{to_iso(now_us() - hours_ago * HOUR)},{hot_spot_c}\n", "t1")

    def refresh_until(condition):
        wait_for(lambda: page.clock.fast_forward(REFRESH_MS) or page.wait_for_timeout(200) or condition())

    def shows(text):
        return lambda: text in page.locator(".headlines").inner_text()

    rig.configure(f'[assets.t1]{TRANSFORMER}[http]\nlisten = "127.0.0.1:{rig.port}"\npassword = "sesame"')
    add(1, 61)
    rig.launch()
    wait_for(lambda: "running" in rig.log)
    page.set_viewport_size(PHONE)
    page.clock.install()
    page.goto(f"{rig.url}/asset?id=t1")
    page.get_by_role("link", name="30 days").click()
    chosen = page.locator(".choices [aria-current]")
    expect(chosen).to_have_text("30 days")
    page.evaluate("scrollTo(0, 500)")
    add(0, 72)
    refresh_until(shows("72.0 °C"))
    assert (page.evaluate("scrollY"), chosen.inner_text()) == (500, "30 days")

    banner = page.get_by_text("agewatch is not answering")
    assert not banner.is_visible()
    rig.process.send_signal(signal.SIGSTOP)
    refresh_until(banner.is_visible)
    rig.process.send_signal(signal.SIGCONT)
    refresh_until(banner.is_hidden)
    rig.stop()
    refresh_until(banner.is_visible)
    expect(banner).to_be_in_viewport()
    # The browser itself logs each request that finds nobody there.
    page.goto("about:blank")
    page.complaints[:] = [text for text in page.complaints if "net::ERR_" not in text]
