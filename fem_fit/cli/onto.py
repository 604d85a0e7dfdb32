"""`--onto`: the integrals of a fit over other regions, beside those regions' own columns."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from fem_fit.arguments import charting
from fem_fit.cli.console import Outcome
from fem_fit.cli.outputs import check_outputs, new_names
from fem_fit.errors import InputError
from fem_fit.io.csv import write_table
from fem_fit.io.gis import Features, write_features
from fem_fit.parallel import Comm, on_root
from fem_fit.result import Fit

LAYER_FORMATS = (".gpkg", ".geojson", ".shp", ".fgb", ".csv")


def take_layers(arguments: Namespace) -> list[Path]:
    """The outputs that are for the regions. The rest stay in `arguments.output`."""
    everything = arguments.output
    layers = [p for p in everything if arguments.onto and p.suffix.lower() in LAYER_FORMATS]
    arguments.output = [path for path in everything if path not in layers]
    return layers


def check_with_layers(arguments: Namespace, layers: list[Path], inputs: list[Path]) -> list[Path]:
    """As `check_outputs`."""
    if arguments.onto and not layers:
        raise InputError(f"--onto needs a file for its totals. Add -o with one of {LAYER_FORMATS}.")
    for path in arguments.output:
        if path.suffix.lower() in LAYER_FORMATS[:-1]:
            raise InputError(
                f"{path} would hold totals over other regions. Name those with --onto."
            )
    return check_outputs(arguments, inputs, [(path, LAYER_FORMATS) for path in layers])


def move_onto(comm: Comm, fit: Fit, targets: Features, source: Path, paths: list[Path]) -> Outcome:
    """Write the totals over `targets`, which were read from `source`. Collective."""
    totals = fit.integrate(charting.converted(targets.shapes, targets.crs, fit.crs))
    if not totals.any():
        raise InputError("The regions of --onto miss those of the data. Check the CRS of both.")
    names = (
        [fit._names.total] if fit._names.total else [f"{n}_total" for n in fit._names.components]
    )
    table, columns = targets.table.copy(), totals.reshape(len(totals), -1)
    table[new_names(table.columns, names)] = columns

    def write() -> None:
        for path in paths:
            if path.suffix.lower() == ".csv":
                write_table(path, table)
            else:
                write_features(path, replace(targets, table=table, crs=targets.crs or fit.crs))

    on_root(comm, write)
    sums = ", ".join(f"{total:,.10g}" for total in columns.sum(axis=0))
    return Outcome(
        {"total_onto": totals.sum(axis=0).tolist()},
        {"onto": f"{sums} in the {len(totals):,} regions of {source}"},
    )
