"""What compare.py runs: problems at their sizes, and the targets for fem_fit's time."""

import tomllib
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from problems import PROBLEMS, ArealProblem, Problem

type Settings = dict[str, Any]


@dataclass(frozen=True)
class Case:
    problem: str
    size: int
    peers: dict[str, Settings]  # all that have settings on record
    ours: Settings = field(default_factory=dict)
    options: Settings = field(default_factory=dict)  # of the problem
    seeds: int = 1
    rival: str | None = None  # the peer that runs by default
    target: float | None = None  # our time over the rival's, at most
    lower_error: bool = False  # whether the target also asks for a lower error than the rival's

    def make(self, seed: int, size: int) -> Problem | ArealProblem:
        return PROBLEMS[self.problem](seed, size, **self.options)


def _recorded(name: str, peers: dict[str, Settings]) -> Case:
    problem, number = name.split("-")
    if problem == "horseshoe":  # one draw of so few points says little
        return Case(problem, 600, peers, options={"noise": float(number)}, seeds=10)
    ours = {"divergence_free": True} if problem in ("vortex2d", "abc3d") else {}
    return Case(problem, int(float(number)), peers, ours)


_SETTINGS = tomllib.loads(Path(__file__).with_name("peer_settings.toml").read_text())
_RECORDED = {name: _recorded(name, peers) for name, peers in _SETTINGS.items()}
DEFAULT = {
    "rough-1e6-given": replace(
        _RECORDED["rough-1e6"],
        ours={"cells": 160, "order": 3, "smoothing": 1e-11},
        rival="gmt-surface",
        target=0.7,
        lower_error=True,
    ),
    **{
        name: replace(_RECORDED[name], rival=rival, target=target)
        for name, rival, target in (
            ("rough-1e6", "scipy-pspline", 1.5),
            ("franke-1e6", "mgcv-te", 0.25),
            ("franke-1e4", "verde-cv", 0.1),
            ("horseshoe-0.1", "mgcv-soap", 0.3),
            ("abc3d-1e5", "mgcv-te", 0.5),
            ("areal-100", "tobler-pycno", None),
            ("areal-3000", "tobler-pycno", 0.1),
        )
    },
}
CASES = DEFAULT | {name: case for name, case in _RECORDED.items() if name not in DEFAULT}
