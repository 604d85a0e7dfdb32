"""The commands and their flags. It imports nothing heavy, so that --help is quick."""

import argparse
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from fem_fit.cli import laws
from fem_fit.cli.flag_types import NEVER_NEGATIVE, bounds, length, list_of, names, options, word_or
from fem_fit.cli.table_flags import (
    add_covariate_flags,
    add_reading_flags,
    add_table_flags,
    add_time_flags,
)
from fem_fit.cli.version import ShowVersions

# What a command that lacks a flag has in its place.
_ABSENT = ("divergence_free", "curl_free", "rho", "ratio", "no_flow", "speed", "bearing",
    "convention", "robust", "blocks", "outliers", "shift", "save", "onto", "directions",
    "sigma", "exact", "covariates", "transform", "exposure", "trials", "time",
    "time_format", "times", "north", *laws.FLAGS, *laws.OTHERS)  # fmt: skip


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later flag shares it.
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"^-\.?\d")  # --region -120,-110,20,30

    def error(self, message: str) -> NoReturn:
        rank = os.environ.get("PMI_RANK") or os.environ.get("OMPI_COMM_WORLD_RANK") or "0"
        self.exit(
            2, f"fem-fit: error: {message}. See {self.prog} --help\n" if rank == "0" else None
        )


def build_parser() -> argparse.ArgumentParser:
    """Each command names the module whose `run` carries it out."""
    parser = _Parser(prog="fem-fit", description="Fit smooth fields to scattered measurements.")
    parser.add_argument("--version", action=ShowVersions)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, about in (
        ("values", "fit a scalar or vector field to its values at points"),
        ("gradients", "fit a field to its slopes at points"),
        ("counts", "fit a rate or a probability to counts at points"),
    ):
        command = _add_fitting_command(commands, name, about, "points")
        add_table_flags(command, name)
        _add_model_flags(command, name)
        add_covariate_flags(command, name)
        if name != "gradients":
            add_time_flags(command)
        if name == "values":
            _add_vector_flags(command)
            laws.add_law_flags(command, name)
            laws.add_edge_flags(command)
        _add_output_flags(command)
    _add_tracks_command(commands)
    command = _add_fitting_command(
        commands, "totals", "fit a density to totals over regions", "totals"
    )
    _add_totals_flags(command)
    _add_model_flags(command, "totals")
    add_covariate_flags(command, "totals")
    _add_output_flags(command)
    _add_eval_command(commands)
    demo = commands.add_parser("demo", help="fit samples of real terrain; needs no files")
    demo.set_defaults(module="demo")
    demo.add_argument("--folder", type=Path, default=Path("output"), help="where to write (output)")
    _add_console_flags(demo)
    doctor = commands.add_parser("doctor", help="check the installation, and name what is missing")
    doctor.set_defaults(module="doctor")
    doctor.add_argument("--compile", action="store_true", help="compile the common kernels ahead")
    _add_console_flags(doctor)
    return parser


def _add_fitting_command(
    commands: Any, name: str, about: str, module: str
) -> argparse.ArgumentParser:
    command = commands.add_parser(name, help=about, description=about.capitalize() + ".")
    command.set_defaults(module=module, **dict.fromkeys(_ABSENT))
    return command


def _add_tracks_command(commands: Any) -> None:
    about = "fit one instant of a flow to the tracks of particles"
    command = _add_fitting_command(commands, "tracks", about, "tracks")
    command.add_argument(
        "files", type=Path, nargs="+", metavar="FILE", help="a row for each position"
    )
    add = command.add_argument_group("columns, by name or by position from 1").add_argument
    add("--id", required=True, metavar="COLUMN", help="which particle")
    add("--time", dest="clock", required=True, metavar="COLUMN", help="numbers, such as seconds")
    add("--coords", type=names, metavar="X,Y[,Z]", help="default: x,y,z")
    add("--instant", type=float, metavar="T", help="the time to fit; default: the middle one")
    add("--window", type=int, default=7, metavar="N", help="positions of a track to use (7)")
    add_reading_flags(add)
    _add_model_flags(command, "tracks")
    laws.add_law_flags(command, "tracks")
    _add_output_flags(command)


def _add_eval_command(commands: Any) -> None:
    about = "evaluate a saved fit at points, on a grid or over regions"
    command = _add_fitting_command(commands, "eval", about, "evaluate")
    command.add_argument("fit", type=Path, help="a file that --save wrote")
    command.add_argument(
        "points",
        type=Path,
        nargs="?",
        help="a table in any format; -o FILE.csv adds the field to it",
    )
    add = command.add_argument_group("at points").add_argument
    add("--coords", type=names, metavar="X,Y[,Z]", help="default: the fit's own, x,y or lon,lat")
    add("--crs", help="of the points, if not the fit's; none to take them as they are")
    add("--gradient", action="store_true", help="add the first derivatives")
    add(
        "--derive",
        type=names,
        metavar="A[,B...]",
        help="add hessian, divergence, curl, strain, pressure, stress, wall_shear or gradient; "
        "with --std, their errors too",
    )
    add_reading_flags(add)
    add_time_flags(command)
    _add_onto_flag(command.add_argument_group("over regions").add_argument)
    laws.add_edge_flags(command)
    _add_output_flags(command, fitting=False)


def _add_onto_flag(add: Callable[..., object]) -> None:
    add("--onto", type=Path, metavar="FILE", help="other regions, whose totals -o FILE.gpkg gets")


def _add_totals_flags(command: argparse.ArgumentParser) -> None:
    command.add_argument("file", type=Path, help="polygons in a GIS file; FILE:NAME picks a layer")
    add = command.add_argument_group("totals").add_argument
    add("--values", required=True, metavar="COLUMN", help="the total of each region")
    add("--sigma", metavar="S", help="standard errors, as a column or a number; default: exact")
    add("--table", type=Path, metavar="FILE", help="where the totals are, if not with the shapes")
    add("--key", metavar="COLUMN", help="the shapes' column that names them")
    add("--table-key", type=names, metavar="A[,B...]", help="the table's, end to end (--key)")
    add_reading_flags(add)
    _add_onto_flag(add)
    add = (
        command.add_argument_group("where the totals can be")
        .add_mutually_exclusive_group()
        .add_argument
    )
    add("--ancillary", metavar="FILE", help="a weight, such as built-up area: a raster or polygons")
    add("--classes", metavar="FILE", help="likewise land cover, whose densities are estimated")


def _add_model_flags(command: argparse.ArgumentParser, name: str) -> None:
    at_points = name != "totals"
    group = command.add_argument_group("model (by default, chosen from the data)")
    add = group.add_argument
    add("--settings", type=Path, metavar="FILE", help="an earlier fit's, from --save or --json")
    add("--order", type=word_or(int, "auto"), help="1, 2 or 3 derivatives")
    add("--length", type=word_or(length, "auto"), help="correlation length, such as 30km, or auto")
    add("--tension", type=float, help="from 0, a thin plate, to 1, a membrane")
    add(
        "--anisotropy",
        type=word_or(list_of(float), "auto"),
        metavar="A,B[,C]",
        help="the field's reach by axis, a matrix row by row, or auto",
    )
    add("--weights", type=list_of(float), help="of the orders between 0 and --order")
    add("--broad", type=list_of(float), metavar="WEIGHT,LENGTH", help="a second, broad field")
    add(
        "--smoothing",
        type=word_or(float, "auto", "gcv", "reml"),
        default="auto",
        help="a number, auto, gcv or reml",
    )
    add(
        "--domain",
        type=Path,
        metavar="FILE",
        help="an outline, a mesh, a surface, or the word globe",
    )
    add("--faults", type=Path, metavar="FILE", help="GIS lines across which the field may jump")
    add("--creases", type=Path, metavar="FILE", help="likewise, where only its slope may")
    add("--crs", help="of the coordinates, such as EPSG:32618; none for plain numbers")
    add("--boundary-value", type=list_of(float), metavar="V[,W...]", help="on the domain's edge")
    add(
        "--boundary-normal-derivative",
        type=list_of(float),
        metavar="S[,T...]",
        help="likewise, outward",
    )
    add(
        "--bounds",
        type=bounds,
        default=None if at_points else NEVER_NEGATIVE,
        metavar="LOWER,UPPER",
        help="of the field; either may be none" + " (0,none)" * (not at_points),
    )
    add("--space", choices=["splines", "lagrange", "argyris", "meshless"], help="the elements")
    add("--cells", type=list_of(int), metavar="N[,M...]", help="spline cells along each axis")
    add("--size", type=length, help="of the triangles or tetrahedra")
    add("--subdivisions", type=int, help="parts of each edge of a coarser mesh, which is quicker")
    add(
        "--max-unknowns",
        type=float,
        metavar="N",
        help="the budget of an automatic mesh, such as 1e6 (130,000 in 2D)",
    )
    add(
        "--std-factor",
        type=float,
        metavar="F",
        help="multiplies the std and the spread of draws (1, or what held-out gaps need)",
    )
    add("--degree", type=int, help="of the polynomials in each cell")
    add("--continuity", type=int, help="continuous derivatives of the splines (degree - 1)")
    add(
        "--solver",
        choices=["auto", "direct", "multigrid", "matrix-free", "iterative", "jor"],
        default="auto",
        help="of the final solve",
    )
    add("--petsc-options", type=options, metavar="KEY=VALUE,...", help="for the final solve")
    if not at_points:
        return
    add("--shift", type=float, help="of the meshless kernel")
    if name != "counts":
        add("--robust", action="store_true", help="resist outliers")
    if name == "tracks":
        return
    if name != "counts":
        add("--exact", action="store_true", help="pass through the data")
    grouping = group.add_mutually_exclusive_group().add_argument
    grouping("--groups", metavar="COLUMN", help="cross-validate by whole tracks or lines")
    grouping(
        "--blocks",
        type=word_or(length, "blocks"),
        nargs="?",
        const="blocks",
        metavar="SIDE",
        help="cross-validate by spatial blocks",
    )


def _add_vector_flags(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("vectors")
    physics, add = group.add_mutually_exclusive_group().add_argument, group.add_argument
    physics("--divergence-free", action="store_true", help="as incompressible flow is")
    physics("--curl-free", action="store_true", help="as the gradient of a potential is")
    physics("--rho", type=word_or(float, "auto"), help="weight of divergence against curl, or auto")
    physics("--ratio", type=float, help="find the rho that gives this ratio of divergence to curl")
    add("--no-flow", action="store_true", help="none through the edge of the domain")
    add("--speed", metavar="COLUMN", help="with --bearing, in place of --values")
    add("--bearing", metavar="COLUMN", help="degrees from north: of --speed or --values, or alone")
    add("--convention", choices=["from", "towards"], help="of the bearing; winds are mostly from")
    add("--north", choices=["true", "grid"], help="that bearings or components are measured from")


def _add_output_flags(command: argparse.ArgumentParser, fitting: bool = True) -> None:
    add = command.add_argument_group("output").add_argument
    add(
        "-o",
        "--output",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help=".nc, .tif, .csv, .vtu, .pvtu, .pvd, .xdmf or .png; for contours .gpkg, .geojson, "
        ".shp, .fgb or .vtp; may repeat",
    )
    add("--std", action="store_true", help="add the standard deviation to each output")
    add("--noise", action="store_true", help="with --std: that of a new measurement")
    add("--exceedance", type=list_of(float), metavar="A[,B...]", help="add the chance above each")
    add("--sample", type=int, metavar="N", help="add N draws of the field")
    add("--seed", type=int, help="of those draws (0)")
    add(
        "--mask",
        nargs="?",
        const="auto",
        metavar="LIMITS",
        help="blank where the data say little: auto, std=0.5, distance=20km; none for no fading",
    )
    add("--shape", type=list_of(int), metavar="NX[,NY...]", help="nodes of the output grid")
    add("--spacing", type=list_of(length), metavar="DX[,DY...]", help="of the output grid")
    add("--region", type=list_of(float), metavar="X0,X1,Y0,Y1[,Z0,Z1]", help="of the output grid")
    add("--levels", metavar="A[,B...]", help="of contours: numbers, FIRST..LAST@STEP, or auto")
    add("--report", type=Path, metavar="FILE", help="a .html or .png page on the fit's quality")
    add("--residuals", type=Path, metavar="FILE", help="data and residuals: .csv, .vtu, .pvtu")
    add("--loo-residuals", type=Path, metavar="FILE", help="likewise, with each datum left out")
    add("--outliers", type=Path, metavar="FILE", help="of a robust fit: its suspects, likewise")
    if fitting:
        add("--save", type=Path, metavar="FILE", help="the fit itself, as .fit, for fem-fit eval")
    _add_console_flags(command)


def _add_console_flags(command: argparse.ArgumentParser) -> None:
    command.add_argument("--json", action="store_true", help="print the summary as JSON")
    command.add_argument("-q", "--quiet", action="store_true", help="show no progress")
