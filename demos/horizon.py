"""A horizon from 400 wells: a made-up dome, cut by faults whose throw dies at their tips."""

import numpy as np
import pandas as pd
import shapely

import fem_fit as ff

# The middle of each fault and half of its length, as x + iy in kilometres; its bend; its throw.
FAULTS = [(2.4 + 3j, 0.9 + 3.6j, 0.1, 45), (4.7 + 3.9j, 0.3 + 1.7j, -0.2, -35),
    (5.2 + 1.9j, 2.3 - 0.5j, 0.12, 30), (6.7 + 4j, 0.5 + 1.2j, 0.15, 25)]  # fmt: skip


def depth(points: np.ndarray) -> np.ndarray:
    z = points @ [1, 1j]
    result = 1750 - 130 * np.exp(-((z.real - 4) ** 2) / 12 - (z.imag - 3) ** 2 / 7)
    for middle, half, bend, throw in FAULTS:
        w = (z - middle) / half
        w = w - 1j * bend * np.cos(np.pi / 2 * w.real)
        result += throw * (w - np.sqrt(w - 1) * np.sqrt(w + 1)).imag  # the slip about a crack
    return result


along = np.linspace(-1, 1, 200)
paths = [m + half * (along + 1j * bend * np.cos(np.pi / 2 * along)) for m, half, bend, _ in FAULTS]
traces = [shapely.linestrings(path.real, path.imag) for path in paths]

rng = np.random.default_rng(0)
wells, others = rng.uniform(0, (8, 6), (400, 2)), rng.uniform(0.2, (7.8, 5.8), (5000, 2))
picks = pd.Series(rng.normal(depth(wells), 1), name="depth_m")
data = ff.Values(pd.DataFrame(wells, columns=["east_km", "north_km"]), picks)

fit = ff.fit(data, faults=traces)
print(fit.summary())
for name, each in (("with", fit), ("without", ff.fit(data))):
    print(f"error      {np.sqrt(np.mean((each(others) - depth(others)) ** 2)):.1f} m {name} faults")
fit.write("horizon.png")
fit.write("horizon.vtu", std=True)
