"""The files that a command writes."""

import logging
from argparse import Namespace
from collections.abc import Collection, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from fem_fit import io
from fem_fit.cli.residuals import DATA_FORMATS, Origins, write_residuals
from fem_fit.errors import InputError
from fem_fit.export import GridSpec
from fem_fit.export.contours import check_levels, takes_levels
from fem_fit.export.detail import known_only_at_data
from fem_fit.export.frames import check_room, chosen_times
from fem_fit.export.uncertain import Wanted
from fem_fit.geometry import Box
from fem_fit.result import Fit
from fem_fit.saving import check_target
from fem_fit.spaces.timeline import Timeline
from fem_fit.support.parallel import Comm

logger = logging.getLogger(__name__)


def check_outputs(
    arguments: Namespace,
    inputs: list[Path],
    others: Iterable[tuple[Path, Collection[str]]] = (),
    has_table: bool = False,
) -> list[Path]:
    """All the files to be written, refused before the fit if one of them cannot be.

    `others` are a command's own, each with its formats; with `has_table`, they hold points.
    """
    if arguments.outliers and not arguments.robust:
        raise InputError("--outliers lists what a robust fit suspects. Add --robust.")
    check_levels(arguments.levels, arguments.output)
    Wanted.of(**options_of(arguments))
    for name, given in options_of(arguments).items():
        if (
            name != "std"
            and given is not None
            and given is not False
            and not (arguments.output or has_table)
        ):
            raise InputError(f"--{name} is for a grid, a picture or points. Add -o FILE.nc")
    wanted = [(path, io.FIELD_FORMATS) for path in arguments.output]
    wanted += [(arguments.report, io.REPORT_FORMATS)]
    wanted += [
        (path, DATA_FORMATS)
        for path in (arguments.residuals, arguments.loo_residuals, arguments.outliers)
    ]
    paths: list[Path] = []
    if arguments.save:
        check_target(arguments.save, inputs)
        paths.append(arguments.save)
    for path, formats in (*wanted, *others):
        if path is not None:
            io.check_output(path, formats, inputs)
            if path.resolve() in map(Path.resolve, paths):
                raise InputError(f"{path} is named as an output twice. Give each its own name.")
            paths.append(path)
    return paths


def options_of(arguments: Namespace) -> dict[str, Any]:
    """The flags on uncertainty, as `Fit.write` takes them."""
    names = ("std", "noise", "exceedance", "sample", "seed", "mask")
    return {name: getattr(arguments, name) for name in names}


def check_covariates(arguments: Namespace, lacking: list[str]) -> None:
    """Refuse at once the grids that need covariates which are known only at the data."""
    if lacking and any(path.suffix.lower() != ".png" for path in arguments.output):
        raise known_only_at_data(lacking)


def check_times(arguments: Namespace, timeline: Timeline | None) -> None:
    """Refuse at once the frames that cannot be written."""
    times = chosen_times(timeline, arguments.times)
    if not getattr(arguments, "points", None):
        Wanted.of(**options_of(arguments)).check_frames(times)
    for path in arguments.output:
        check_room(path, times)


def new_names(taken: Iterable[str], wanted: Iterable[str]) -> list[str]:
    """For columns added to a user's own: `depth_fit` if there is a `depth` or a `DEPTH`."""
    known, result = {name.lower() for name in taken}, []
    for name in wanted:
        candidates = (name, f"{name}_fit", *(f"{name}_fit_{i + 2}" for i in range(len(known))))
        result.append(next(c for c in candidates if c.lower() not in known))
        known.add(result[-1].lower())
    return result


def grid_of(arguments: Namespace) -> GridSpec:
    """The output grid that the flags ask for."""
    bounds = arguments.region
    if bounds is not None and len(bounds) not in (4, 6):
        raise InputError("--region takes X0,X1,Y0,Y1, and in 3D also Z0,Z1.")
    return GridSpec(arguments.shape, arguments.spacing, bounds and Box(bounds[::2], bounds[1::2]))


def write_outputs(
    comm: Comm, fit: Fit, arguments: Namespace, origins: Origins, distributed: bool = False
) -> None:
    """`origins` says where each datum is in the user's files, if that is known. Collective.

    `distributed` says that each rank passed its own rows to the fit, and has only their lines.
    """
    if arguments.save:  # first, so that no other output's failure costs the fit
        logger.info("writing %s", arguments.save)
        fit.save(arguments.save)
    for path in arguments.output:
        logger.info("writing %s", path)
        grid = replace(grid_of(arguments), levels=arguments.levels if takes_levels(path) else None)
        fit.write(path, times=arguments.times, **options_of(arguments), **vars(grid))
    if arguments.report:
        logger.info("writing %s", arguments.report)
        fit.report(arguments.report)
    if arguments.residuals or arguments.loo_residuals or arguments.outliers:
        write_residuals(comm, fit, arguments, origins, distributed)
