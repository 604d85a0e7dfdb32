"""Comma-separated output."""

from pathlib import Path

import pandas as pd

from fem_fit.arrays import grid_nodes
from fem_fit.io.files import replacing
from fem_fit.io.shapes import Raster


def write_table(path: Path, table: pd.DataFrame) -> None:
    """An apostrophe goes before names that a spreadsheet would run as formulas."""
    header = [f"'{name}" if name[:1] in tuple("=+-@\t\r") else name for name in table.columns]
    with replacing(path) as temporary:
        table.to_csv(temporary, index=False, header=header)


def write_grid(path: Path, raster: Raster) -> None:
    """One row for each node inside the domain."""
    positions = dict(zip(raster.coordinates, grid_nodes(raster.axes).T, strict=True))
    write_table(path, pd.DataFrame(positions | raster.variables.arrays).dropna())
