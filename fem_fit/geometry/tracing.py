"""Traces as geologists and surveyors draw them, made fit to mesh.

Lengths are shares of the sides of the domain's box, as its axes may not share a unit.
"""

import numpy as np
import shapely
from shapely.affinity import scale
from shapely.ops import substring

from fem_fit.geometry.breaks import Breaks, Traces
from fem_fit.geometry.noding import noded
from fem_fit.geometry.outline import Outline
from fem_fit.support.arrays import Floats

TOLERANCE = 5e-4  # by which a line may be simplified
APART = 1e-4  # lines that come closer are merged, as the cells between them would be too thin
GAP = 5e-3  # an end this close to another line was meant to reach it; an outline moves by less
EDGE, FAULT, CREASE = range(3)


def breaks_in(outline: Outline, traces: Traces) -> Breaks:
    """The `traces` within `outline`, as its meshes will follow them."""

    def unit(shape: shapely.Geometry) -> shapely.Geometry:
        return shapely.transform(shape, lambda x: (x - outline.lower) / outline.sides)

    polygons = outline.rings(unit(outline.support), np.inf)
    area = shapely.multipolygons([shapely.Polygon(rings[0], rings[1:]) for rings in polygons])
    shapely.prepare(area)
    edge = shapely.get_parts(area.boundary)
    faults, creases = (_arcs(unit(lines)) for lines in (traces.faults, traces.creases))
    rough = shapely.simplify(shapely.geometrycollections([*faults, *creases]), TOLERANCE)
    lines = np.concatenate([edge, shapely.get_parts(rough)])
    kinds = np.repeat([EDGE, FAULT, CREASE], [len(edge), len(faults), len(creases)])
    slivers = [
        s for pair in zip(faults, lines[kinds == FAULT], strict=True) for s in _slivers(*pair)
    ]
    if not traces.window.is_empty:
        _run_out(lines, kinds, area, unit(traces.window))
    gaps = _close_gaps(lines, kinds, area)

    points, line = shapely.get_coordinates(lines, return_index=True)
    starts = np.flatnonzero(np.diff(line) == 0)
    segments, kinds = noded(points[starts[:, None] + [0, 1]], kinds[line[starts]], APART)
    segments, kinds = _with_middles(segments, kinds)
    parts = shapely.linestrings(segments)
    faces = shapely.get_parts(shapely.polygonize(parts[kinds == EDGE]))
    area = shapely.union_all(
        faces[shapely.area(shapely.intersection(faces, area)) > shapely.area(faces) / 2]
    )
    shapely.prepare(area)
    inside = (kinds == EDGE) | shapely.contains_xy(area, segments.mean(axis=1))
    meshed = (shapely.MultiLineString(list(parts[inside & (kinds == k)])) for k in range(3))
    return Breaks(
        traces, outline.lower, outline.sides, area, *meshed, shapely.union_all(slivers), gaps
    )  # type: ignore[call-arg]


def _arcs(lines: shapely.Geometry) -> np.ndarray:
    """Their stretches from one junction or end to the next, near the unit square."""
    near = shapely.get_parts(shapely.clip_by_rect(lines, -0.1, -0.1, 1.1, 1.1))
    return shapely.get_parts(shapely.line_merge(shapely.union_all(near)))


def _slivers(line: shapely.LineString, rough: shapely.LineString) -> np.ndarray:
    """The polygons between a line and its simplification, without the inside of a loop."""
    faces = shapely.get_parts(shapely.polygonize([shapely.union(line, rough)]))
    faces = faces[shapely.area(faces) > 1e-14]
    inner = shapely.point_on_surface(faces)
    if not line.is_closed or min(len(line.coords), len(rough.coords)) < 4:
        return faces
    within = [shapely.contains(shapely.Polygon(ring.coords), inner) for ring in (line, rough)]
    return faces[within[0] != within[1]]


def _run_out(
    lines: np.ndarray, kinds: np.ndarray, area: shapely.Geometry, window: shapely.Geometry
) -> None:
    """Carry lines that leave the data's box on through the margin, which is not the user's."""
    inner = scale(window, 1 - 2 * GAP, 1 - 2 * GAP)
    for i in np.flatnonzero((kinds != EDGE) & shapely.intersects(lines, inner)).repeat(2):
        lines[i] = line = lines[i].reverse()
        end, ray = shapely.get_point(line, -1), _ray(line, 2.0)
        if not line.is_closed and area.contains(end) and not ray.intersects(inner):
            others = lines[(kinds <= kinds[i]) & (np.arange(len(lines)) != i)]
            lines[i] = _continued(line, shapely.intersection(others, ray))


def _close_gaps(lines: np.ndarray, kinds: np.ndarray, area: shapely.Geometry) -> int:
    """Join each loose end to what it nearly reaches; straight ahead, if that leads there.

    A fault is not joined to a crease. The result counts the gaps that were the user's.
    """
    tree, count = shapely.STRtree(lines.copy()), 0
    for i in np.flatnonzero(kinds != EDGE).repeat(2):
        lines[i] = line = lines[i].reverse()
        end, length, reach = shapely.get_point(line, -1), line.length, min(GAP, line.length)
        if line.is_closed or not area.contains(end):
            continue
        near = np.sort(tree.query(end, "dwithin", 4 * GAP))
        near = near[(kinds[near] <= kinds[i]) & (near != i)]
        # What its last stretch touches, it has overshot. Its earlier part may close a loop.
        tail = substring(line, max(length - 2 * GAP, 0), length)
        if shapely.dwithin(lines[near], end, 1e-12).any():
            continue
        others = [*lines[near][~shapely.dwithin(lines[near], tail, 1e-12)]]
        others += [substring(line, 0, length - 4 * GAP)] if length > 4 * GAP else []
        if (
            gap := shapely.distance(others, end).min(initial=np.inf) if others else np.inf
        ) <= reach:
            ahead = shapely.intersection(others, _ray(line, 3 * reach))
            lines[i] = _continued(line, others if shapely.is_empty(ahead).all() else ahead)
            count += gap > 2 * TOLERANCE
    return int(count)


def _ray(line: shapely.LineString, length: float) -> shapely.LineString:
    before, end = shapely.get_coordinates(line)[-2:]
    return shapely.LineString([end, end + (end - before) * length / np.linalg.norm(end - before)])


def _continued(line: shapely.LineString, targets: object) -> shapely.LineString:
    """From its end to the nearest point of the `targets`."""
    end, shapes = shapely.get_point(line, -1), np.array(targets, object)
    step = shapely.shortest_line(
        end, shapely.geometrycollections(shapes[~shapely.is_empty(shapes)])
    )
    points = shapely.get_coordinates(line)
    if step is None or step.length < 1e-12:
        return line
    ahead = _ray(line, 2.0).distance(shapely.get_point(step, 1)) < 1e-12  # so it needs no vertex
    return shapely.LineString([*points[: len(points) - ahead], step.coords[1]])


def _with_middles(segments: Floats, kinds: np.ndarray) -> tuple[Floats, np.ndarray]:
    """A fault opens at its inner vertices, so one that is a lone segment is cut in two."""
    cuts = np.flatnonzero(kinds != CREASE)
    _, node, counts = np.unique(
        segments[cuts].reshape(-1, 2), axis=0, return_inverse=True, return_counts=True
    )
    lone = cuts[np.all(counts[node.reshape(-1, 2)] == 1, axis=1)]
    segments, halves = segments.copy(), segments[lone]
    segments[lone, 1] = halves[:, 0] = halves.mean(axis=1)
    return np.concatenate([segments, halves]), np.r_[kinds, kinds[lone]]
