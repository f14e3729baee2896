"""A `Diagram` as SVG. It needs no style sheet and no script, so a page or a static report can hold it as it is."""

from collections.abc import Iterable, Iterator

from markupsafe import Markup

from agewatch.assets.display import Diagram, Point, Trail

_WIDTH = 300
_MARGIN = 36
_LABEL_OFFSET = 14
_ZONE_COLOURS = ("#56b4e9", "#e69f00", "#009e73", "#cc79a7", "#f0e442", "#d55e00", "#0072b2")
_TRAIL_COLOURS = ("currentColor", "#d1600a")
_LEGEND_LINE = 17

_ZONE = Markup(
    '<polygon points="{}" fill="{}" fill-opacity=".25" stroke="currentColor" stroke-opacity=".4">'
    "<title>{}</title></polygon>"
)
_TEXT = Markup('<text x="{:.1f}" y="{:.1f}" dy=".35em" text-anchor="{}">{}</text>')
_LINE = Markup('<polyline points="{}" fill="none" stroke="{}" stroke-opacity=".6"/>')
_DOT = Markup('<circle cx="{:.1f}" cy="{:.1f}" r="{}" fill="{}"><title>{}</title></circle>')
_SVG = Markup(
    '<svg class="diagram" xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {} {:.0f}" role="img" aria-label="{}" '
    'font-size="11" fill="currentColor">{}</svg>'
)


def svg(diagram: Diagram) -> Markup:
    """Return the zones, the trails with their last points large, and a legend that names those points."""
    xs, ys = zip(*(corner for zone in diagram.zones for corner in zone.corners), strict=True)
    scale = _WIDTH / (max(xs) - min(xs))

    def place(point: Point) -> Point:
        return _MARGIN + (point[0] - min(xs)) * scale, _MARGIN + (max(ys) - point[1]) * scale

    parts = [
        _ZONE.format(_spelled(map(place, zone.corners)), _ZONE_COLOURS[index % len(_ZONE_COLOURS)], zone.meaning)
        for index, zone in enumerate(diagram.zones)
    ]
    parts += [_TEXT.format(*place(zone.label_at), "middle", zone.name) for zone in diagram.zones]
    middle_y = (max(ys) + min(ys)) / 2
    for name, corner in diagram.corners.items():
        x, y = place(corner)
        parts.append(_TEXT.format(x, y + (-_LABEL_OFFSET if corner[1] > middle_y else _LABEL_OFFSET), "middle", name))
    bottom = place((0, min(ys)))[1] + _MARGIN
    for index, trail in enumerate(trail for trail in diagram.trails if trail.points):
        placed = trail._replace(points=list(map(place, trail.points)))
        parts += _trail(placed, _TRAIL_COLOURS[index % len(_TRAIL_COLOURS)], bottom)
        bottom += _LEGEND_LINE
    return _SVG.format(_WIDTH + 2 * _MARGIN, bottom, diagram.title, Markup("").join(parts))


def _trail(trail: Trail, colour: str, legend_y: float) -> Iterator[Markup]:
    yield _LINE.format(_spelled(trail.points), colour)
    for number, (point, caption) in enumerate(zip(trail.points, trail.captions, strict=True), 1):
        yield _DOT.format(*point, 5 if number == len(trail.points) else 2.2, colour, caption)
    yield _DOT.format(_MARGIN, legend_y, 5, colour, trail.label)
    yield _TEXT.format(_MARGIN + 10, legend_y, "start", f"{trail.label}, {trail.captions[-1]}")


def _spelled(points: Iterable[Point]) -> str:
    return " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
