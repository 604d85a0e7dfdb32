"""How a robust fit's suspects agree with the validity flags of a PIV package."""

import warnings

import numpy as np
from real_data import data_path

import fem_fit as ff

for path in sorted(data_path("piv-soap-film").glob("*.vec")):
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    with warnings.catch_warnings(action="ignore", category=ff.FitWarning):
        fit = ff.fit(ff.Values(table[:, :2], table[:, 2:4]), robust=True)
    print(f"{path.name}: {fit.outliers.sum()} suspects among {len(table)} vectors")
    for flag in np.unique(table[:, 4]):
        rows = table[:, 4] == flag
        print(f"  CHC {flag:2.0f}: {fit.outliers[rows].sum()} of {rows.sum()} suspected")
    fit.write(f"{path.name[:9]}.png")
