"""Finding assets among many, totals by group, and the report as a download."""

import re

import numpy as np

from agewatch.ledger import filing, history
from agewatch.ledger.replay import replay
from agewatch.web import pages
from agewatch_drivers.readings import Reading, Series
from agewatch_drivers.times import now_us
from tests.harness import HOUR, T0, TRANSFORMER

GROUPS = {"t10": "North", "t2": "North", "t3": "<b>South</b>", "t4": None}
SITE = "".join(
    f"[assets.{name}]{TRANSFORMER}" + (f'group = "{group}"\n' if group else "") for name, group in GROUPS.items()
)


def listed(html):
    return re.findall(r'href="\./asset\?id=(\w+)"', html.partition('id="assets"')[2].partition(" in full")[0])


def totals(html):
    rows = re.findall(r"<tr>(.*?)</tr>", re.search(r'<table class="totals">.*?</table>', html, re.S)[0], re.S)
    cells = [[re.sub("<.*?>", "", cell) for cell in re.findall(r"<td.*?>(.*?)</td>", row)] for row in rows[1:]]
    return {row[0]: row[1:7] for row in cells}


def test_assets_are_found_ordered_and_totalled(serve):
    served = serve(SITE)
    served.deliver([Reading("t2", "load_pu", now_us() - hours * HOUR, 0.5) for hours in (1, 0)])
    for query, expected in {
        "sort=name": ["t2", "t3", "t4", "t10"],
        "sort=group": ["t3", "t2", "t10", "t4"],
        "sort=read": ["t10", "t3", "t4", "t2"],
        "group=North&level=unknown": ["t10"],
        "group=+": ["t4"],
        "q=south": ["t3"],
    }.items():
        assert listed(served.page(f"/?{query}&show=table")) == expected, query
    html = served.page("/?sort=name&show=table")
    # The columns are assets, critical, warning, in doubt, not known and no alarm.
    assert totals(html)["North"] == ["2", "–", "–", "–", "1", "1"]
    assert totals(html)["All"] == ["4", "–", "–", "–", "3", "1"]
    assert "./?group=North&amp;sort=name&amp;show=table#assets" in html
    assert "<b>South" not in html + served.page("/report") + served.page("/asset?id=t3")


def test_cards_of_a_large_site_fold_no_long_history(serve, monkeypatch):
    served = serve(SITE)
    times = T0 - np.arange(13_000)[::-1] * HOUR
    site = served.runtime.site
    filing.file_series(
        served.store, site, "t2", {"hot_spot_c": Series.of(times, 60.0 + times // HOUR % 24)}, [], source=""
    )
    served.runtime.ledger.settle()
    folded = []
    monkeypatch.setattr(pages, "FINE_CARDS", 2)
    monkeypatch.setattr(history, "replay", lambda *arguments: folded.append(arguments[-1]) or replay(*arguments))
    assert "Hot spot over 365 days: 60 to 83" in served.page("/")
    assert folded == [T0]


def test_the_report_is_a_download_that_includes_its_last_day(serve):
    served = serve(SITE)
    html = served.page("/report.html?since=2026-01-01&until=2026-01-31&group=North")
    assert "1 Jan 2026, 00:00 to 1 Feb 2026, 00:00" in html
    assert re.findall(r'id="asset-(\w+)"', html) == ["t10", "t2"]
    code, said = served.get("/report.xlsx?asset=--help")
    assert (code, "has no asset --help" in said) == (400, True)
    assert served.get("/report.html?until=soon")[0] == served.get("/report.html?group=%00")[0] == 400
    assert not list(served.runtime.site.daemon.data_dir.glob(".upload-*"))
