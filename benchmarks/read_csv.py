"""The time to read ten million rows of a CSV file. Run: python benchmarks/read_csv.py"""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from fem_fit.io.table import Table

with tempfile.TemporaryDirectory() as folder:
    path, rows = Path(folder, "big.csv"), np.random.default_rng(0).uniform(0, 1000, (10**7, 3))
    pd.DataFrame(rows.round(5), columns=list("xyz")).to_csv(path, index=False)
    started = time.perf_counter()
    table = Table(path)
    columns = [table.numbers(i) for i in range(3)]
    print(f"{time.perf_counter() - started:.1f} s")
