"""The one loop of a fit: iteratively reweighted least squares, for any likelihood."""

import logging
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from fem_fit.arrays import Floats, Mask
from fem_fit.backends import Backend, Solver
from fem_fit.inference.posterior import Findings, Posterior
from fem_fit.inference.selection import Selection, select
from fem_fit.likelihoods import Fitted, Working
from fem_fit.model import Model
from fem_fit.observations import Dataset, PointBlock
from fem_fit.parallel import joined

# Rounds of choosing, each with the weights of the last; after the searches, only the smoothing.
ROUNDS, SEARCHES = 4, 2

logger = logging.getLogger(__name__)


def infer(model: Model, solver: Solver) -> tuple[Posterior, Findings]:
    """Choose what is open, and fit. Collective.

    The weights always start afresh, so the field depends on the settings alone, and not on the
    rounds that led to them.
    """
    dataset, likelihood = model.dataset, model.likelihood
    if "smoothing" in model.prior.open:  # one that is given refers to the sum over all the rows
        dataset = dataset.evened()
    working = plain = [likelihood.start(block.data, block.sizes) for block in dataset.points]
    trusted = _weighted(dataset, plain) if likelihood.link else dataset
    for round_ in range(ROUNDS):
        if round_ < SEARCHES:
            selection = select(replace(model, dataset=trusted), solver)
        else:
            kept = selection.model.with_prior(smoothing=model.prior.smoothing)
            selection = _smoothed_again(selection, replace(kept, dataset=trusted), solver)
        with solver.open(selection.model, selection.problem) as backend:
            if not likelihood.stages:
                mean = judged = backend.solve()
                break
            earlier, working = working, _reweighted(backend, dataset, plain)
            trusted = _weighted(dataset, working, trust=True)
            change = sum(moves.sum() for _, moves in map(likelihood.moves, earlier, working))
            settled = round_ and dataset.comm.allreduce(change) <= dataset.used
            if settled or not selection.searched or round_ == ROUNDS - 1:
                backend.reweigh(_weighted(dataset, working))
                mean = judged = backend.solve()
                if any(each.outliers is not None for each in working):
                    backend.reweigh(trusted)
                    judged = backend.solve()
                break
    posterior = Posterior.of(replace(selection.model, dataset=trusted), selection, mean, judged)
    return posterior, Findings(posterior.residuals(), _outliers(dataset, working))


def _smoothed_again(earlier: Selection, model: Model, solver: Solver) -> Selection:
    found = select(model, solver)
    learnt = {name: getattr(earlier, name) for name in ("limited", "tempered", "amplitude")}
    return replace(found, searched=True, **learnt)


def _reweighted(backend: Backend, dataset: Dataset, working: list[Working]) -> list[Working]:
    """Run the likelihood's stages on one mesh, with one symbolic factorisation."""
    comm, likelihood, blocks = dataset.comm, backend.model.likelihood, dataset.points
    dataset = replace(dataset, folds=0)
    backend.reweigh(_weighted(dataset, working))
    for stage, most in enumerate(likelihood.stages):
        variances = [np.zeros(1) for _ in blocks]
        if likelihood.judges_points:  # these cost a selected inversion, and change little
            variances = list(map(_loo_variances, blocks, working, backend.variances(blocks)))
        for _ in range(most):
            field, earlier = backend.predict(), working
            working = [
                now
                if block.exact
                else likelihood.working(
                    Fitted(
                        comm,
                        block.data,
                        block.weights,
                        block.sizes,
                        now,
                        block.residuals(field),
                        loo,
                    ),
                    stage,
                )
                for block, now, loo in zip(blocks, earlier, variances, strict=True)
            ]
            backend.reweigh(_weighted(dataset, working))
            moves = [each.max(initial=0) for each, _ in map(likelihood.moves, earlier, working)]
            if comm.allreduce(max(moves), MPI.MAX) < 1:
                break
    if found := [np.sum(each.outliers) for each in working if each.outliers is not None]:
        logger.info("%d suspected outliers", comm.allreduce(sum(found)))
    return working


def _loo_variances(block: PointBlock, working: Working, variances: Floats) -> Floats:
    """Of predicting each datum from the others, over that of its noise (Sherman and Morrison)."""
    relative = variances * block.weights
    return relative / np.maximum(1 - working.factors[:, None, None] * relative, 1e-9)


def _weighted(dataset: Dataset, working: list[Working], trust: bool = False) -> Dataset:
    return dataset.with_points(
        [
            replace(block, data=each.response).reweighted(each.trust if trust else each.factors)
            for block, each in zip(dataset.points, working, strict=True)
        ]
    )


def _outliers(dataset: Dataset, working: list[Working]) -> list[Mask] | None:
    """For the rows that this rank passed; None if the likelihood names no outliers."""
    if all(each.outliers is None for each in working):
        return None
    masks, result = (each.outliers for each in working), []
    for observation, block in zip(dataset.observations, dataset.blocks, strict=True):
        mask = next(masks) if isinstance(block, PointBlock) else None
        rows = joined(dataset.team, block.rows[:0] if mask is None else block.rows[mask])
        result.append(
            np.isin(dataset.first_row(observation)[0] + np.arange(len(observation)), rows)
        )
    return result
