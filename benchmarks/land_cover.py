"""The share of a simulated population that is misplaced, with and without its land cover.

Run: python benchmarks/land_cover.py [--seeds N]
"""

import argparse

import numpy as np
import shapely
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

import fem_fit as ff

SIDE, CLASSES, BLOCK = 120, 8, 10  # pixels; the error is judged on blocks of them


def errors(seed: int, contrast: float, regions: int) -> list[float]:
    """`contrast` is the standard deviation of the logs of the classes' densities."""
    rng, axis = np.random.default_rng(seed), np.arange(SIDE) + 0.5

    def noise(width: float) -> np.ndarray:
        field = gaussian_filter(rng.normal(size=(SIDE, SIDE)), width, mode="wrap")
        return field / field.std()

    cover = np.argmax([noise(2) + noise(15) + 0.6 * rng.normal() for _ in range(CLASSES)], axis=0)
    weights = np.exp(contrast * rng.normal(size=CLASSES))[cover]
    people = weights * np.exp(0.3 * noise(12) + 0.3 * noise(2))
    x, y = (each.ravel() for each in np.meshgrid(axis, axis, indexing="ij"))
    owners = KDTree(rng.uniform(0, SIDE, (regions, 2))).query(np.c_[x, y])[1]
    pixels = shapely.box(x - 0.5, y - 0.5, x + 0.5, y + 0.5)
    shapes = [shapely.coverage_union_all(pixels[owners == i]) for i in range(regions)]
    count, grid = SIDE // BLOCK, {"x": axis, "y": axis}
    truth = people.reshape(count, BLOCK, count, BLOCK).sum(axis=(1, 3)).ravel()
    corners = BLOCK * np.indices((count, count)).reshape(2, -1)
    blocks, totals = shapely.box(*corners, *corners + BLOCK), np.bincount(owners, people.ravel())
    known = {}, {"classes": xr.DataArray(cover, grid)}, {"ancillary": xr.DataArray(weights, grid)}
    fits = (ff.fit(ff.Totals(shapes, totals, **each), bounds=(0, None)) for each in known)
    return [np.abs(fit.integrate(blocks) - truth).sum() / (2 * truth.sum()) for fit in fits]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds = range(parser.parse_args().seeds)
    print("contrast regions  none classes  true weight")
    for contrast in (0.3, 1.5, 3):
        for regions in (8, 30):
            means = np.mean([errors(seed, contrast, regions) for seed in seeds], axis=0)
            print(f"{contrast:8} {regions:7}", *(f"{mean:6.3f}" for mean in means), flush=True)


if __name__ == "__main__":
    main()
