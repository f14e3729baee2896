"""Diagrams, and the page of an asset of which only the oil is known."""

from xml.etree import ElementTree

from agewatch.assets.display import Diagram, Trail, Zone
from agewatch.web.diagrams import svg
from agewatch_drivers.readings import Reading
from agewatch_drivers.times import now_us
from tests.harness import DAY


def test_a_diagram_stands_alone_and_its_text_stays_text():
    zone = Zone("<b>", "a & b", [(0, 0), (10, 0), (0, 10)], (3, 3))
    drawn = ElementTree.fromstring(svg(Diagram('"x"', [zone], {}, [Trail("<i>", [(0, 10), (10, 0)], ["a", "b"])])))
    assert [text.text for text in drawn.findall("{*}text")] == ["<b>", "<i>, b"]
    assert drawn.find("{*}polyline").get("points") == "36.0,36.0 336.0,336.0"


def test_samples_alone_make_a_whole_page(serve):
    served = serve()
    samples = {400: (10, 5, 5, 5, 0), 30: (120, 554, 199, 839, 9)}
    served.deliver(
        [
            Reading("t1", f"lab_{gas}_ppm", now_us() // DAY * DAY - days * DAY, ppm)
            for days, sample in samples.items()
            for gas, ppm in zip(("h2", "ch4", "c2h6", "c2h4", "c2h2", "furan"), (*sample, 1), strict=True)
        ]
    )
    overview, page = served.page("/"), served.page("/asset?id=t1")
    assert "3, investigate" in overview
    assert "No readings" not in overview + page
    for shown in 'aria-label="Duval triangle 1"', "Gas, by the laboratory", "ethylene is 839 ppm", "Age of the paper":
        assert shown in page
    assert "Hot spot" not in page
