"""The public data sets in the folder that FEM_FIT_DATA names."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import rdata


def data_path(name: str) -> Path:
    """A file of the data folder."""
    path = Path(os.environ.get("FEM_FIT_DATA", ""), name)
    if not path.exists():
        raise SystemExit(f"{path} is missing. Set FEM_FIT_DATA to the folder of real data sets.")
    return path


def read_rda(name: str) -> dict[str, Any]:
    """An R data file, whose classes `rdata` need not know."""
    with warnings.catch_warnings(action="ignore"):
        return dict(rdata.read_rda(data_path(name)))


def rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def coverage(measured: np.ndarray, predicted: np.ndarray, std: np.ndarray) -> str:
    """The share of the held-out data that lie within their 95% intervals, for a line of figures."""
    return f"  covered {np.mean(np.abs(measured - predicted) <= 1.96 * std):.1%}"
