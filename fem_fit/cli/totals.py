"""`fem-fit totals`."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fem_fit import charting, io
from fem_fit.cli.census import read_census
from fem_fit.cli.console import Outcome
from fem_fit.cli.model import model_of
from fem_fit.cli.outputs import check_outputs, write_outputs
from fem_fit.errors import InputError, warn
from fem_fit.export.naming import distinct
from fem_fit.fitting import fit
from fem_fit.io.csv import write_table
from fem_fit.io.gis import Features, read_features, write_features
from fem_fit.io.tables import locate
from fem_fit.observations import Totals
from fem_fit.parallel import Comm, on_root
from fem_fit.result import Fit
from fem_fit.summary import as_rows

LAYER_FORMATS = (".gpkg", ".geojson", ".shp", ".fgb", ".csv")


def run(arguments: Namespace) -> Outcome:
    """Read the regions, fit their density, and write it or its sums over other regions."""
    comm, everything = MPI.COMM_WORLD, arguments.output
    layers = [
        path for path in everything if arguments.onto and path.suffix.lower() in LAYER_FORMATS
    ]
    arguments.output = [path for path in everything if path not in layers]
    sources = (arguments.file, arguments.table, arguments.domain, arguments.onto)
    inputs = [locate(path)[0] for path in sources if path]
    files = on_root(comm, lambda: _check(arguments, layers, inputs))
    census = on_root(comm, lambda: read_census(arguments))
    targets = on_root(comm, lambda: arguments.onto and read_features(arguments.onto))
    for remark in census.remarks:
        warn(remark)
    data = Totals(census.shapes, census.totals, sigma=census.sigma)
    result = fit(data, **model_of(arguments, census.crs))
    write_outputs(comm, result, arguments, census.lines)

    name, known = str(census.totals.name), np.isfinite(result.residuals)
    kept = float(census.totals[known].sum())
    info, rows = {"values": [name], "total": kept}, {"total": f"{kept:,.10g} {name}"}
    if targets:
        info["total_onto"] = moved = _move(comm, result, targets, name, layers)
        rows["onto"] = f"{moved:,.10g} in the {len(targets.shapes):,} regions of {arguments.onto}"
    written = list(map(str, files))
    return Outcome(
        info | result.info | {"files": written},
        rows | as_rows(result.info) | {"files": ", ".join(written) or "none (add -o FILE)"},
    )


def _check(arguments: Namespace, layers: list[Path], inputs: list[Path]) -> list[Path]:
    if arguments.onto and not layers:
        raise InputError(f"--onto needs a file for its totals. Add -o with one of {LAYER_FORMATS}.")
    for path in arguments.output:
        if path.suffix.lower() in LAYER_FORMATS[:-1]:
            raise InputError(
                f"{path} would hold totals over other regions. Name those with --onto."
            )
    for path in layers:
        io.check_output(path, LAYER_FORMATS, inputs)
    return [*check_outputs(arguments, inputs), *layers]


def _move(comm: Comm, result: Fit, targets: Features, name: str, paths: list[Path]) -> float:
    """Write the totals over `targets` beside their own columns, and return their sum."""
    totals = result.integrate(charting.converted(targets.shapes, targets.crs, result.crs))
    if not totals.any():
        raise InputError("The regions of --onto miss those of the data. Check the CRS of both.")
    table = targets.table.copy()
    # GIS formats take no heed of letter case.
    taken = [column.lower() for column in table.columns]
    table[name if name.lower() not in taken else distinct([*taken, f"{name}_fit"])[-1]] = totals

    def write() -> None:
        for path in paths:
            if path.suffix.lower() == ".csv":
                write_table(path, table)
            else:
                write_features(path, replace(targets, table=table, crs=targets.crs or result.crs))

    on_root(comm, write)
    return float(totals.sum())
