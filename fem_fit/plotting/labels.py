"""Where the labels of contours go. All distances are on the page, in points."""

import numpy as np
from matplotlib.contour import ContourSet
from scipy.spatial import KDTree

from fem_fit.support.arrays import Floats

SIZE, FORMAT = 7, "%.10g"
DIGIT = 0.64 * SIZE  # its width
STEP = 2.0  # between the places that are tried along a line
ROOM = (0.5 * SIZE, 2.0 * SIZE)  # to the next line or datum: the least needed, and the most wanted
MOST_CRAMPED = 6  # labels, if no place has that room
STRAIGHT = 0.9  # the least chord of a line under a label, over its length
APART, REPEAT = 20, 150  # between the ends of two labels, and between two of one level


def label_contours(lines: ContourSet, data: Floats) -> None:
    """Label the lines where the slope is gentle, clear of each other and of the `data` points."""
    axes = lines.axes
    assert axes
    axes.apply_aspect()
    scale = 72 / axes.figure.dpi

    def on_page(points: Floats) -> Floats:
        return axes.transData.transform(points) * scale

    levels = [[_evenly(on_page(line)) for line in each if len(line) > 1] for each in lines.allsegs]
    widths = [DIGIT * len(FORMAT % level) for level in lines.levels]
    places = _spread(_candidates(levels, widths, on_page(data)), widths)
    if len(places):
        manual = axes.transData.inverted().transform(places / scale)
        style: dict = {"fontsize": SIZE, "fmt": FORMAT, "inline_spacing": 2, "zorder": 2.2}
        lines.clabel(manual=manual, use_clabeltext=True, **style)


def _evenly(line: Floats) -> Floats:
    """Points along a line, a `STEP` apart."""
    along = np.r_[0, np.cumsum(np.linalg.norm(np.diff(line, axis=0), axis=1))]
    steps = np.arange(0, along[-1] + 1e-9, STEP)
    return np.column_stack([np.interp(steps, along, axis) for axis in line.T])


def _candidates(levels: list[list[Floats]], widths: list[float], data: Floats) -> Floats:
    """Rows of x, y, the level's index and the room, wherever a line could carry its label."""
    result, points = [np.empty((0, 4))], [np.vstack([np.empty((0, 2)), *each]) for each in levels]
    for index, (lines, width) in enumerate(zip(levels, widths, strict=True)):
        beside = KDTree(
            np.vstack([data, *points[max(index - 1, 0) : index], *points[index + 1 :][:1]])
        )
        half = int(width / 2 / STEP) + 2
        for line in (line for line in lines if len(line) > 4 * half):
            chords = np.linalg.norm(line[2 * half :] - line[: -2 * half], axis=1)
            gaps = np.minimum(beside.query(line)[0], ROOM[1])
            room = np.lib.stride_tricks.sliding_window_view(gaps, 2 * half + 1).min(axis=1)
            room += 0.1 * np.sin(np.linspace(0, np.pi, len(room)))  # a tie goes to the middle
            rows = np.column_stack([line[half:-half], np.full(len(room), index), room])
            result.append(rows[chords > STRAIGHT * 2 * half * STEP])
    return np.vstack(result)


def _spread(candidates: Floats, widths: list[float]) -> Floats:
    """The roomiest places that keep their distance. Cramped ones serve only if all of them are."""
    left = candidates[np.argsort(-candidates[:, 3], kind="stable")]
    chosen: list[Floats] = []
    most = MOST_CRAMPED
    if len(left) and left[0, 3] >= ROOM[0]:
        left, most = left[left[:, 3] >= ROOM[0]], len(left)
    while len(left) and len(chosen) < most:
        chosen.append(left[0, :2])
        apart = np.where(left[:, 2] == left[0, 2], REPEAT, max(widths) + APART)
        left = left[np.linalg.norm(left[:, :2] - left[0, :2], axis=1) > apart]
    return np.array(chosen)
