"""What the automatic fit chooses, and how well, in one checkout beside another.

Run it in each, with FEM_FIT_DATA set, before a change to the search is kept:

    python benchmarks/gate.py --save before.jsonl
    python benchmarks/gate.py --against before.jsonl [case ...]

The second exits with 1 if the errors rose by over 2% in their geometric mean, or one by over 10%.
"""

import argparse
import json
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import accuracy
import numpy as np
import pandas as pd
import real
import surveys
from features import CASES, merged
from layouts import SURVEYS
from real_data import data_path, rms

import fem_fit as ff
from fem_fit.solvers.cholesky import Cholesky
from fem_fit.solvers.ksp import LinearSolver

MEAN_LOSS, ANY_LOSS = 1.02, 1.10
SEEDS = (21, 22, 23)  # no other benchmark or test has them
KNOWN = ("franke-1e3", "franke-1e4", "franke-1e5", "horseshoe-0.1", "horseshoe-1.0")
KNOWN += ("vortex2d-200", "vortex2d-2000", "abc3d-2000", "sic97", "outliers")
SPLITS = 3  # of each real case

type Record = dict[str, Any]
# The error, and what gives the share of new measurements within their 95% intervals.
type Scored = tuple[float, Callable[[], float] | None]


def _share(measured: np.ndarray, mean: np.ndarray, std: np.ndarray) -> float:
    return float(np.mean(np.abs(measured - mean) <= 1.96 * std))


def survey(make: Callable[[int], surveys.Survey], seed: int) -> Scored:
    fit = surveys.fitted(case := make(seed))
    measured, mean = np.random.default_rng(1).normal(case.truth, case.noise), fit(case.test)
    return case.error(mean), lambda: _share(measured, mean, fit.std(case.test, noise=True))


def real_case(name: str) -> Scored:
    case, predict = real.RUNS[name]
    splits = CASES[case](data_path(""))[:SPLITS]
    (each, spreads), whole = zip(*map(predict, splits), strict=True), merged(splits)

    def covered() -> float:
        means, stds = np.concatenate([spread() for spread in spreads], axis=1)
        return _share(whole.test[whole.value].to_numpy(float), means, stds)

    return float(whole.score(np.concatenate(each))), covered


def baja() -> Scored:
    """With a fifth of its half-degree blocks held out."""
    table = pd.read_csv(data_path("baja-bathymetry/baja-bathymetry.csv")).to_numpy()
    points, depths = np.ascontiguousarray(table[:, :2]), table[:, 2]
    block = np.unique(points // 0.5, axis=0, return_inverse=True)[1]
    held = (np.random.default_rng(SEEDS[0]).random(block.max() + 1) < 0.2)[block]
    region = ff.Box((244.5, 19.5), (255.5, 30.5))
    fit = ff.fit(ff.Values(points[~held], depths[~held]), domain=region)
    return rms(fit(points[held]) - depths[held]), None


def known(name: str, seed: int) -> Scored:
    return accuracy.CASES[name][0](seed), None


def cases(seeds: list[int]) -> dict[str, Callable[[], Scored]]:
    found = {f"{n}:{s}": partial(survey, f, s) for n, f in SURVEYS.items() for s in seeds}
    found |= {f"{n}:{s}": partial(survey, f, s) for n, f in surveys.REAL.items() for s in (1, 2)}
    found |= {f"{name}:{seed}": partial(known, name, seed) for name in KNOWN for seed in seeds[:2]}
    return found | {name: partial(real_case, name) for name in real.RUNS} | {"baja": baja}


@contextmanager
def _calls(owner: Any, name: str) -> Iterator[list[Any]]:
    """What each call of a function or a method gave."""
    results, original = [], getattr(owner, name)

    def counted(*arguments: Any, **options: Any) -> Any:
        results.append(original(*arguments, **options))
        return results[-1]

    setattr(owner, name, counted)
    try:
        yield results
    finally:
        setattr(owner, name, original)


def measure(name: str, case: Callable[[], Scored]) -> Record:
    started = sum(os.times()[:4])  # with child processes, such as Gmsh
    with (
        _calls(ff, "fit") as fits,
        _calls(Cholesky, "factorise") as own,
        _calls(LinearSolver, "update") as by_petsc,
    ):
        error, covered = case()
    return {
        "case": name,
        "error": error,
        "seconds": sum(os.times()[:4]) - started,
        "factorisations": len(own) + len(by_petsc),
        "covered": covered and covered(),
        "choice": {key: fits[-1].info[key] for key in ("energy", "criterion", "unknowns", "edf")},
    }


def line(now: Record, then: Record | None) -> str:
    def both(key: str, form: str) -> str:
        return " from ".join(format(each[key], form) for each in (now, then) if each)

    ratio = f"{now['error'] / then['error']:6.3f}" if then else ""
    covered = f"  covered {both('covered', '.0%')}" if now["covered"] else ""
    return (
        f"{now['case']:18}{ratio}  error {now['error']:.4g}{covered}  {both('seconds', '.1f')} s  "
        f"{both('factorisations', 'd')} factorisations"
    )


def passes(pairs: list[tuple[Record, Record]]) -> bool:
    """Print the totals, and say whether the errors are within the gate."""
    ratios = np.array([now["error"] / then["error"] for now, then in pairs])
    mean, worst = np.exp(np.log(ratios).mean()), pairs[ratios.argmax()][0]["case"]
    print(f"errors: geometric mean {mean:.3f}, worst {ratios.max():.3f} ({worst})")
    for key in ("seconds", "factorisations"):
        now, then = np.sum([[each[key] for each in pair] for pair in pairs], axis=0)
        print(f"{key}: {now:.0f} from {then:.0f}")
    shares = np.array([[each["covered"] for each in pair] for pair in pairs if pair[0]["covered"]])
    if len(shares):
        now, then = np.sum((shares >= 0.9) & (shares <= 0.98), axis=0)
        print(f"covering 90 to 98%: {now} from {then} of {len(shares)}")
    return bool(mean <= MEAN_LOSS and ratios.max() <= ANY_LOSS)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", help="prefixes of their names")
    parser.add_argument("--seeds", type=int, nargs="+", default=list(SEEDS))
    parser.add_argument("--save", type=Path, help="add the records to this file")
    parser.add_argument("--against", type=Path, help="compare with the records in this file")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ff.FitWarning)
    saved = arguments.against.read_text().splitlines() if arguments.against else []
    before, pairs = {record["case"]: record for record in map(json.loads, saved)}, []
    for name, case in cases(arguments.seeds).items():
        if not name.startswith(tuple(arguments.cases) or ""):
            continue
        print(line(now := measure(name, case), before.get(name)), flush=True)
        pairs += [(now, before[name])] if name in before else []
        if arguments.save:
            with arguments.save.open("a") as file:
                print(json.dumps(now), file=file)
    return int(bool(pairs) and not passes(pairs))


if __name__ == "__main__":
    sys.exit(main())
