"""`--onto`: the integrals of a fit over other regions, beside those regions' own columns."""

import logging
from argparse import Namespace
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from fem_fit.arguments import charting
from fem_fit.cli.console import Outcome
from fem_fit.cli.outputs import check_outputs, new_names
from fem_fit.errors import InputError, warn
from fem_fit.export.frames import chosen_times
from fem_fit.inference.quantities import DRAWS
from fem_fit.io import LINE_FORMATS
from fem_fit.io.gis import Features, read_features
from fem_fit.io.layers import LAYER_FORMATS, rehearse, repeated, with_columns, write_layer
from fem_fit.observations.regions import Regions
from fem_fit.report.wording import digits
from fem_fit.result import Fit
from fem_fit.support.parallel import Comm, on_root
from fem_fit.times import Times

logger = logging.getLogger(__name__)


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
        if path.suffix.lower() in LINE_FORMATS and arguments.levels is None:
            raise InputError(
                f"{path} could hold totals over other regions, or contour lines. Name the regions "
                "with --onto, or add --levels auto."
            )
    return check_outputs(arguments, inputs, [(path, LAYER_FORMATS) for path in layers])


def read_targets(source: Path, crs: str | None, paths: list[Path]) -> Features:
    """The regions, once it is clear that they can be integrated over and written to `paths`."""
    targets = read_features(source)
    Regions.of(charting.converted(targets.shapes, targets.crs, crs))
    trial = _with_totals(targets, crs, ["total"], np.zeros((len(targets.shapes), 1)))
    for path in paths:
        rehearse(path, trial)
    return targets


def move_onto(
    comm: Comm,
    fit: Fit,
    targets: Features,
    source: Path,
    paths: list[Path],
    wanted: str | None = None,
    std: bool = False,
) -> Outcome:
    """Write the totals over `targets`, which were read from `source`. Collective.

    A series has each region once for each of the `wanted` times. With `std`, each total has
    its standard deviation.
    """
    shapes = charting.converted(targets.shapes, targets.crs, fit.crs)
    timeline = fit._posterior.dataset.timeline
    moments: list[Times | None] = [None]
    if (times := chosen_times(timeline, wanted)) is None or not timeline:
        totals = fit.integrate(shapes)
        sums = totals.sum(axis=0)
        account = ", ".join(f"{total:,.10g}" for total in np.ravel(sums))
    else:
        moments = [Times(t, timeline.is_dated) for t in times[:, None]]
        each = [fit.integrate(shapes, time=moment) for moment in moments]
        totals, sums = np.concatenate(each), np.sum(each, axis=1)
        account = f"totals at {len(times):,} times"
        name = new_names(_taken(targets), [fit._names.time])[0]
        targets = repeated(targets, name, timeline.shown(times))
    if not totals.any():
        raise InputError("The regions of --onto miss those of the data. Check the CRS of both.")
    names = (
        [fit._names.total] if fit._names.total else [f"{n}_total" for n in fit._names.components]
    )
    columns = totals.reshape(len(totals), -1)
    info = {"total_onto": sums.tolist()}
    if std:
        logger.info("drawing %d fields, for the errors of the totals", DRAWS)
        draws = (fit.sample_integrals(shapes, DRAWS, seed=0, time=moment) for moment in moments)
        errors, of_sums = zip(
            *((d.std(axis=0), d.sum(axis=1).std(axis=0)) for d in draws), strict=True
        )
        columns = np.hstack([columns, np.concatenate(errors).reshape(columns.shape)])
        names += [f"{name}_std" for name in names]
        info["total_onto_std"] = np.reshape(of_sums, np.shape(sums)).tolist()
        if times is None:  # exact totals leave only rounding in the sum of all
            shown = np.where(of_sums[0] > 1e-8 * np.abs(sums), of_sums[0], 0)
            account += f" ± {', '.join(map(digits, np.ravel(shown)))}"
    layer = _with_totals(targets, fit.crs, names, columns)
    for path in paths:
        for remark in on_root(comm, partial(write_layer, path, layer)):
            warn(remark)
    return Outcome(
        info,
        {"onto": f"{account} in the {len(shapes):,} regions of {source}"},
    )


def _taken(targets: Features) -> list[str]:
    return [*targets.columns.column_names, *(targets.keys or ())[:1]]


def _with_totals(
    targets: Features, crs: str | None, names: list[str], totals: np.ndarray
) -> Features:
    return with_columns(
        replace(targets, crs=targets.crs or crs), new_names(_taken(targets), names), totals
    )
