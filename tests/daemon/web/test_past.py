"""The logbook and any span of dates on the page."""

import re

import pytest

from agewatch.ledger import logbook
from agewatch.store.entries import Entry
from agewatch_drivers.readings import Reading
from tests.harness import DAY, HOUR, T0, TRANSFORMER

T1 = f"[assets.t1]{TRANSFORMER}"


def pins(html):
    chart = next(figure for figure in html.split("</figure>") if "Temperatures" in figure)
    return [tuple(map(float, pair)) for pair in re.findall(r'class="reach" x1="(.*?)%" x2="(.*?)%"', chart)]


def test_entries_are_pinned_and_listed_for_the_dates_asked_for_on_the_sites_clock(serve):
    served = serve(f'[daemon]\ntimezone = "Asia/Seoul"\n{T1}[assets.t2]{TRANSFORMER}')
    served.deliver([Reading("t1", "hot_spot_c", T0 + hour * HOUR, 60 + hour // 24) for hour in range(40 * 24)])
    site, midnight = served.runtime.site, T0 - 9 * HOUR + 10 * DAY
    for draft in (
        Entry("note", "t1", "kim", "the evening before", midnight - HOUR),
        Entry("note", "t1", "<b>kim", "<i>washed", midnight + DAY),
        Entry("outage", "t1", "kim", "", midnight + 2 * DAY, midnight + 9 * DAY),
        Entry("note", "t1", "kim", "a mistake", midnight + 3 * DAY),
        Entry("undo", "t1", "kim", details={"undoes": 4}),
        Entry("note", "t2", "kim", "the neighbour", midnight + DAY),
    ):
        logbook.enter(served.store, site, draft)
    served.runtime.ledger.settle()
    dates = "since=2026-01-11&until=2026-01-14"
    page = served.page(f"/asset?id=t1&{dates}")
    assert pins(page) == [(25, 25), (50, 100)]
    assert "<noscript>" not in page
    for html in (page, served.page(f"/history?asset=t1&{dates}")):
        assert re.findall(r"<b>(\d+)</b>", html) == ["4", "3", "2"]
        assert ("undone by entry 5" in html, "&lt;i&gt;washed" in html, "<b>kim" in html) == (True, True, False)
    assert "the neighbour" in served.page(f"/history?{dates}")
    assert pins(served.page("/asset?id=t1&period=day")) == []


@pytest.mark.parametrize(
    ("table", "channel", "value"),
    [
        (TRANSFORMER, "hot_spot_c", 80),
        (
            '\nkind = "switchgear"\nrated_voltage_kv = 25.8\nfill_pressure_kpa = 250\nlockout_pressure_kpa = 200',
            "pressure_kpa",
            250,
        ),
    ],
    ids=["transformer", "switchgear"],
)
def test_any_dates_get_a_proper_page(serve, table, channel, value):
    served = serve(f'[daemon]\ntimezone = "Asia/Seoul"\n[assets.a]{table}')
    served.deliver([Reading("a", channel, T0 + hour * HOUR, value - hour / 10) for hour in range(72)])
    good = (
        "since=1970-01-01&until=2249-12-31",
        "until=1970-01-01",
        "since=2200-01-01",
        "since=2026-01-03&until=2026-01-01",
    )
    for query in (*good, "since=&until=", "since=yesterday", "until=9999-12-31", "since=0001-01-01"):
        for view in ("/asset?id=a&", "/history?"):
            html = served.page(view + query)
            assert "Not computed" not in html, query
            assert ("notice critical" in html) == (query not in (*good, "since=&until=")), query
