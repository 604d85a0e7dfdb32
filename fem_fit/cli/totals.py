"""`fem-fit totals`."""

from argparse import Namespace

from mpi4py import MPI

import numpy as np
import shapely

from fem_fit.arguments.charting import as_crs
from fem_fit.arguments.coverages import split_source
from fem_fit.cli.console import Outcome
from fem_fit.cli.covariates import sources_of
from fem_fit.cli.flag_types import NEVER_NEGATIVE
from fem_fit.cli.lengths import settle_for_data
from fem_fit.cli.model import crs_given, model_of, shape_files
from fem_fit.cli.onto import check_with_layers, move_onto, read_targets, take_layers
from fem_fit.cli.outputs import write_outputs
from fem_fit.cli.settings import account_of
from fem_fit.cli.totals_input import read_totals
from fem_fit.errors import warn
from fem_fit.fitting import fit
from fem_fit.io.tables import locate
from fem_fit.observations import Totals
from fem_fit.support.parallel import on_root


def run(arguments: Namespace) -> Outcome:
    """Read the regions, fit their density, and write it or its sums over other regions."""
    comm, layers = MPI.COMM_WORLD, take_layers(arguments)
    sources = (arguments.file, arguments.table, *shape_files(arguments), arguments.onto)
    inputs = [locate(path)[0] for path in sources if path]
    weight = {n: path for n in ("ancillary", "classes") if (path := getattr(arguments, n))}
    covariates = sources_of(arguments)
    rasters = [*weight.values(), *covariates.values()]
    inputs += on_root(comm, lambda: [split_source(path)[0] for path in rasters])
    files = on_root(comm, lambda: check_with_layers(arguments, layers, inputs))
    given = on_root(comm, lambda: read_totals(arguments))
    data = Totals(given.shapes, given.totals, sigma=given.sigma, **weight)
    box = np.reshape(shapely.total_bounds(given.shapes), (2, 2))
    settle_for_data(arguments, data, crs_given(arguments, given.crs), box)
    model = model_of(arguments, given.crs)
    crs = as_crs(model["crs"] or None)
    targets = on_root(comm, lambda: arguments.onto and read_targets(arguments.onto, crs, layers))
    for remark in given.remarks:
        warn(remark)
    if model["bounds"] is NEVER_NEGATIVE and (covariates or arguments.transform):
        model["bounds"] = None  # it cannot hold with covariates, and a transform needs none
    result = fit(data, covariates=covariates, transform=arguments.transform, **model)
    if covariates and not arguments.transform:
        warn("With covariates the density may fall below 0. --transform sqrt prevents that.")
    write_outputs(comm, result, arguments, {"line": given.lines})

    name, known = str(given.totals.name), np.isfinite(result.residuals)
    kept = float(given.totals[known].sum())
    info, rows = {"values": [name], "total": kept}, {"total": f"{kept:,.10g} {name}"}
    if targets:
        moved = move_onto(comm, result, targets, arguments.onto, layers, std=arguments.std)
        info, rows = info | moved.info, rows | moved.rows
    account = account_of(result, arguments)
    return Outcome(info | account.info, rows | account.rows).with_files(files)
