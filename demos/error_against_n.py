"""As in Benbourhim and Bouhamidi: the error of div-curl interpolation as the points grow."""

import numpy as np
from matplotlib import pyplot

import fem_fit as ff


def field(points: np.ndarray) -> np.ndarray:
    """An eddy on top of a source."""
    x, y = (points - 0.5).T
    return np.column_stack([x - 3 * y, y + 3 * x]) * np.exp(-6 * (x**2 + y**2))[:, None]


rng, counts = np.random.default_rng(0), [10, 30, 100, 300, 1000]
points, test = rng.random((1000, 2)), rng.random((5000, 2))
for order in (2, 3):
    errors = []
    for count in counts:
        data = ff.Values(points[:count], field(points[:count]), exact=True)
        energy = ff.DivCurl(0.4, order)
        fit = ff.fit(data, domain=ff.Box((0, 0), (1, 1)), energy=energy, space=ff.Meshless())
        errors.append(np.linalg.norm(fit(test) - field(test)) / np.linalg.norm(field(test)))
    print(f"order {order}:", ", ".join(f"{error:.1e}" for error in errors))
    pyplot.loglog(counts, errors, "o-", label=f"order {order}")
pyplot.gca().set(xlabel="points", ylabel="relative error")
pyplot.legend()
pyplot.savefig("error_against_n.png")
