"""A view of a 3D grid, by PyVista.

VTK ends the whole process where it finds no OpenGL, so it draws in a process of its own.
"""

import logging
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.image import imread

from fem_fit.io import Raster
from fem_fit.plotting.layers import Layer
from fem_fit.plotting.maps import aspect

logger = logging.getLogger(__name__)


def render(raster: Raster, layer: Layer) -> np.ndarray | None:
    """The image, or None if PyVista cannot make it."""
    if find_spec("pyvista") is None:
        logger.warning('Drawing slices only. For a 3D view, run: pip install ".[plot3d]"')
        return None
    levels = raster.levels.suited(*layer.limits, 7)
    with tempfile.TemporaryDirectory() as folder:
        scene, image = Path(folder, "scene.npz"), Path(folder, "scene.png")
        np.savez(
            scene,
            sides=[1, aspect(raster), aspect(raster, (0, 2))],
            labels=raster.coordinates,
            down=raster.runs_down(2),
            values=layer.values,
            arrows=layer.arrows or [],
            levels=levels.within(*layer.limits),
            limits=layer.colours.get_clim(),
            cmap=layer.colours.cmap.name,
        )
        command = [sys.executable, "-P", str(Path(__file__).with_name("scene.py")), str(scene)]
        done = subprocess.run(command, capture_output=True, stdin=subprocess.DEVNULL)
        if done.returncode == 0 and image.exists():
            return imread(image)
    logger.warning(
        "Drawing slices only: PyVista could not render. On Debian or Ubuntu, run: "
        "apt-get install libegl1 libgl1-mesa-dri"
    )
    return None


def draw_image(axes: Axes, image: np.ndarray, title: str) -> None:
    """Show what `render` made."""
    axes.imshow(image)
    axes.set_title(title)
    axes.set_axis_off()
