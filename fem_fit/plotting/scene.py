"""The script that `volume.render` runs: from scene.npz to scene.png beside it."""

import sys
from pathlib import Path

import numpy as np
import pyvista


def main(path: Path) -> None:
    scene = np.load(path)
    values, arrows, sides = scene["values"], scene["arrows"], scene["sides"]
    labels = [str(name) for name in scene["labels"]]
    if scene["down"]:
        values, labels[2] = values[:, :, ::-1], "up"
        arrows = (arrows[..., ::-1].T * [1, 1, -1]).T if arrows.size else arrows
    # Drawn from the origin, as OpenGL has single precision; thin sides are stretched to be seen.
    sides = np.maximum(sides / sides.max(), 0.3)
    grid = pyvista.ImageData(dimensions=values.shape, spacing=sides / (np.array(values.shape) - 1))
    grid["values"] = values.ravel(order="F")
    if arrows.size:
        grid["arrows"] = np.nan_to_num(np.column_stack([a.ravel(order="F") for a in arrows]))
    low, high = np.nanmin(values), np.nanmax(values)
    body = grid.threshold((low, high), "values", all_scalars=True)
    style = {"scalars": "values", "cmap": str(scene["cmap"]), "clim": tuple(scene["limits"])}

    plotter = pyvista.Plotter(off_screen=True, window_size=[900, 900])
    if arrows.size and high > 0:
        some = np.random.default_rng(0).permutation(body.n_points)[:900]
        cloud = body.extract_points(some, include_cells=False)
        parts = [(cloud.glyph(orient="arrows", scale="values", factor=0.16 / high), 1.0)]
    else:
        parts = [(body.contour(scene["levels"], "values"), 0.55)] if scene["levels"].size else []
    for mesh, opacity in [*parts, (body.extract_surface(algorithm="dataset_surface"), 0.08)]:
        if mesh.n_points:
            plotter.add_mesh(mesh, opacity=opacity, show_scalar_bar=False, **style)
    plotter.add_mesh(grid.outline(), color="black")
    plotter.add_axes(**{f"{a}label": n for a, n in zip("xyz", labels, strict=True)})
    plotter.view_vector((1.0, -1.6, 0.9))
    plotter.screenshot(path.with_suffix(".png"))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
