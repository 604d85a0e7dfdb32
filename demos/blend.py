"""A blend surface: from a round hole's raised rim down to a flat square plate, with no kink."""

import numpy as np
import shapely

import fem_fit as ff

plate = shapely.box(-2, -2, 2, 2) - shapely.Point(0, 0).buffer(0.6, quad_segs=16)


def at_hole(points: np.ndarray) -> np.ndarray:
    return np.linalg.norm(points, axis=1) < 1


def wavy_rim(points: np.ndarray) -> np.ndarray:
    return 1 + 0.2 * np.cos(3 * np.arctan2(points[:, 1], points[:, 0]))


fit = ff.fit(
    domain=plate,
    energy=ff.PDE.biharmonic(),
    boundary=[
        ff.Boundary(value=wavy_rim, normal_derivative=2.0, where=at_hole),
        ff.Boundary(value=0, normal_derivative=0, where=lambda points: ~at_hole(points)),
    ],
)
print(fit.summary())
fit.write("blend.png")
fit.write("blend.vtu")
