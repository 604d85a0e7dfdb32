"""The flags that say how to read a table of points."""

import argparse
from collections.abc import Callable
from pathlib import Path

from fem_fit.cli.flag_types import codes, names


def add_table_flags(command: argparse.ArgumentParser, name: str) -> None:
    command.add_argument(
        "files",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="a table: text, Excel, Parquet, NetCDF, NumPy, GIS, raster, LAS or VTK; FILE:NAME "
        "picks a sheet, layer, variable, band or array; several are joined by column name",
    )
    add = command.add_argument_group("columns, by name or by position from 1").add_argument
    add("--coords", type=names, metavar="X,Y[,Z]", help="default: x,y or lon,lat")
    what = "the slope along each axis" if name == "gradients" else "one for each component"
    add("--values", type=names, metavar="A[,B...]", help=f"{what}; default: those left over")
    add("--directions", type=names, metavar="DX,DY[,DZ]", help="the direction of each datum")
    add("--sigma", type=names, metavar="S[,T...]", help="standard errors: column names or numbers")
    add_reading_flags(add)


def add_reading_flags(add: Callable[..., object]) -> None:
    """The flags of any table, for `open_table`."""
    add(
        "--where",
        action="append",
        default=[],
        metavar="CONDITION",
        help="keep the rows that meet it, such as \"flag > 0 and site != 'B'\"; may repeat",
    )
    add(
        "--missing",
        type=codes,
        action="extend",
        default=[],
        metavar="CODE,...",
        help="numbers or words that mean no data, such as -9999 or ND",
    )
    add("--decimal", choices=".,", metavar="MARK", help=". or , where the file is ambiguous")
