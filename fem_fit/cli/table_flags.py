"""The flags that say how to read a table of points."""

import argparse
from pathlib import Path

from fem_fit.cli.flag_types import list_of, names


def add_table_flags(command: argparse.ArgumentParser, name: str) -> None:
    command.add_argument("file", type=Path, help="a text table: CSV, TSV or white space")
    add = command.add_argument_group("columns, by name or by position from 1").add_argument
    add("--coords", type=names, metavar="X,Y[,Z]", help="default: x,y or lon,lat")
    what = "the slope along each axis" if name == "gradients" else "one for each component"
    add("--values", type=names, metavar="A[,B...]", help=f"{what}; default: those left over")
    add("--directions", type=names, metavar="DX,DY[,DZ]", help="the direction of each datum")
    add("--sigma", type=names, metavar="S[,T...]", help="standard errors: column names or numbers")
    add("--missing", type=list_of(float), default=[], metavar="CODE,...", help="such as -9999")
    add("--decimal", choices=".,", metavar="MARK", help=". or , where the file is ambiguous")
