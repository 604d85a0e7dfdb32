"""The script that `volume.render` runs: from scene.npz to scene.png beside it."""

import sys
from pathlib import Path

import numpy as np
import pyvista


def main(path: Path) -> None:
    scene = np.load(path)
    values, (lower, upper) = scene["values"], scene["bounds"].T
    # Drawn from the origin, as OpenGL has single precision; thin sides are stretched to be seen.
    sides = np.maximum((upper - lower) / (upper - lower).max(), 0.3)
    grid = pyvista.ImageData(dimensions=values.shape, spacing=sides / (np.array(values.shape) - 1))
    grid["values"] = values.ravel(order="F")
    if scene["arrows"].size:
        grid["arrows"] = np.nan_to_num(
            np.column_stack([a.ravel(order="F") for a in scene["arrows"]])
        )
    low, high = np.nanmin(values), np.nanmax(values)
    body = grid.threshold((low, high), "values", all_scalars=True)
    style = {"scalars": "values", "cmap": str(scene["cmap"]), "clim": (low, high)}

    plotter = pyvista.Plotter(off_screen=True, window_size=[900, 900])
    if scene["arrows"].size and high > 0:
        some = np.random.default_rng(0).permutation(body.n_points)[:900]
        cloud = body.extract_points(some, include_cells=False)
        parts = [(cloud.glyph(orient="arrows", scale="values", factor=0.16 / high), 1.0)]
    else:
        levels = np.linspace(low, high, 8)[1:-1]
        parts = [(body.contour(levels, "values"), 0.55)]
    for mesh, opacity in [*parts, (body.extract_surface(algorithm="dataset_surface"), 0.08)]:
        if mesh.n_points:
            plotter.add_mesh(mesh, opacity=opacity, show_scalar_bar=False, **style)
    plotter.add_mesh(grid.outline(), color="black")
    plotter.add_axes(**{f"{a}label": str(n) for a, n in zip("xyz", scene["labels"], strict=True)})
    plotter.view_vector((1.0, -1.6, 0.9))
    plotter.screenshot(path.with_suffix(".png"))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
