"""The flags that say how to read a table of points."""

import argparse
from collections.abc import Callable
from pathlib import Path

from fem_fit.cli.flag_types import codes, covariates, names, time_format


def add_table_flags(command: argparse.ArgumentParser, name: str) -> None:
    command.add_argument(
        "files",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="a table: text, Excel, Parquet, NetCDF, NumPy, GIS, raster, LAS or VTK; FILE:NAME "
        "picks a sheet, layer, variable, band or array; several are joined by column name, and "
        "one that alone has positions gives them to the others by id",
    )
    group = command.add_argument_group("columns, by name or by position from 1")
    add = group.add_argument
    add("--coords", type=names, metavar="X,Y[,Z]", help="default: x,y or lon,lat")
    if name == "counts":
        add("--values", "--counts", type=names, metavar="COLUMN", help="the events or successes")
        size = group.add_mutually_exclusive_group().add_argument
        size(
            "--exposure", metavar="E", help="time, area or people behind each: a column or a number"
        )
        size(
            "--trials", metavar="N", help="likewise, for a probability; 1 for presence and absence"
        )
    else:
        what = "the slope along each axis" if name == "gradients" else "one for each component"
        add("--values", type=names, metavar="A[,B...]", help=f"{what}; default: those left over")
        add("--directions", type=names, metavar="DX,DY[,DZ]", help="the direction of each datum")
        add(
            "--sigma",
            type=names,
            metavar="S[,T...]",
            help="standard errors: column names or numbers",
        )
    add(
        "--station",
        type=names,
        metavar="ID[,ID]",
        help="the stations' ids, and their column in a file of positions if it has another name",
    )
    add_reading_flags(add)


def add_covariate_flags(command: argparse.ArgumentParser, name: str) -> None:
    add = command.add_argument_group("what else is known").add_argument
    has_columns = name in ("values", "counts")
    add(
        "--covariate",
        "--covariates",
        dest="covariates",
        type=covariates,
        action="extend",
        metavar="NAME[=FILE]" if has_columns else "NAME=FILE",
        help="a column, or " * has_columns + "a raster or polygons that give it everywhere; text "
        "is a factor, and so is anything that ends in :factor; may repeat",
    )
    if name in ("values", "totals"):
        add("--transform", choices=["log", "sqrt"], help="of skewed data that are never negative")


def add_time_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("a series in time").add_argument
    add(
        "--time",
        type=names,
        metavar="COLUMN",
        help="numbers or dates; or the parts of a date, as in date,hour or year,week",
    )
    add(
        "--time-format",
        type=time_format,
        metavar="FORM",
        help="where dates are ambiguous: dmy, mdy, ymd, a pattern such as %%y%%m%%d, or number",
    )
    add(
        "--times",
        metavar="A[,B...]",
        help="the frames to write: times, FIRST..LAST, or FIRST..LAST@STEP with a step such as 6h",
    )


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
