"""A reader of saved fits that follows docs/saved-fits.md, and shares no code with fem_fit."""

import json
from collections import Counter
from itertools import combinations, combinations_with_replacement, product
from math import factorial, gamma, perm, pi, prod

import numpy as np
import shapely
from scipy.interpolate import BSpline


def read(path):
    with np.load(path, allow_pickle=False) as file:
        return json.loads(
            file["fit.json"],
            object_hook=lambda node: file[node["array"]] if "array" in node else node,
        )


def functions_at(tree, points):
    """(points, functions), for points of the plane that are well inside the domain."""
    field, domain = tree["field"], tree["domain"]
    if domain["kind"] == "box":
        corners = np.array([domain["lower"], domain["upper"]])
    elif domain["kind"] == "outline":
        corners = np.reshape(shapely.from_wkb(domain["polygon"]["wkb"].tobytes()).bounds, (2, 2))
    else:
        corners = np.quantile(domain["mesh"]["points"], [0, 1], axis=0)
    if field["kind"] in ("bernstein", "argyris"):
        at = bernstein if field["kind"] == "bernstein" else argyris
        mesh = field["mesh"] or domain["mesh"]
        if (frame := field.get("frame")) is not None:
            mesh, points = mesh | {"points": mesh["points"] @ frame.T}, points @ frame.T
        return np.array([at(field, mesh, *holding(mesh, x), x) for x in points])
    at = splines if field["kind"] == "b-splines" else kernels
    return np.array([at(field, *corners, x) for x in points])


def splines(field, lower, upper, x):
    degree, tensor = field["degree"], field["coefficients"].copy()
    edges = field.get("edges") or list(map(np.linspace, lower, upper, np.add(field["cells"], 1)))
    x = x if field.get("frame") is None else field["frame"] @ x
    if trimmed := field["trimmed"]:
        cell = [np.searchsorted(line, at) - 1 for line, at in zip(edges, x, strict=True)]
        here = (trimmed["split_cells"] == cell).all(axis=1)
        tensor[tuple(trimmed["split_splines"][here].T)] = trimmed["split_coefficients"][here]
    for line, position in zip(edges, x, strict=True):
        k = (np.arange(len(tensor) + degree + 1) - degree - 1) // (degree - field["continuity"]) + 1
        inside = np.clip(k, 0, len(line) - 1)
        knots = line[inside] + (k - inside) * np.diff(line)[np.where(k < 0, 0, -1)]
        tensor = BSpline(knots, tensor, degree)(position)
    return tensor


def holding(mesh, x):
    """The sorted vertices of the cell that holds x, and its barycentric coordinates."""
    cells = np.sort(mesh["cells"], axis=1)
    corners = np.pad(mesh["points"][cells], ((0, 0), (0, 0), (0, 1)), constant_values=1)
    weights = np.linalg.solve(corners.mT, np.r_[x, 1])
    best = weights.min(axis=1).argmax()
    return cells[best].tolist(), weights[best]


def bernstein(field, mesh, cell, weights, _):
    degree, cells = field["degree"], np.sort(mesh["cells"], axis=1).tolist()
    rows = sorted({t for each in cells for t in combinations_with_replacement(each, degree)})
    return sum(
        field["coefficients"][rows.index(t)]
        * factorial(degree)
        * prod(weights[cell.index(v)] ** n / factorial(n) for v, n in Counter(t).items())
        for t in combinations_with_replacement(cell, degree)
    )


def argyris(field, mesh, cell, _, x):
    points, cells = mesh["points"], np.sort(mesh["cells"], axis=1).tolist()
    edges = sorted({edge for each in cells for edge in combinations(each, 2)})
    powers = [p for p in product(range(6), repeat=2) if sum(p) <= 5]

    def monomials(at, i, j):
        dx, dy = at - x
        return np.array(
            [perm(a, i) * perm(b, j) * dx ** max(a - i, 0) * dy ** max(b - j, 0) for a, b in powers]
        )

    jet = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]
    matrix = [monomials(points[v], *orders) for v in cell for orders in jet]
    rows = [6 * v + k for v in cell for k in range(6)]
    for a, b in combinations(cell, 2):
        (dx, dy), middle = points[b] - points[a], (points[a] + points[b]) / 2
        slope = dy * monomials(middle, 1, 0) - dx * monomials(middle, 0, 1)
        matrix.append(slope / np.hypot(dx, dy))
        rows.append(6 * len(points) + edges.index((a, b)))
    return np.linalg.solve(matrix, field["coefficients"][rows])[0]


def kernels(field, lower, upper, x):
    dim, k = len(x), field["order"] + 1
    x = (x - (lower + upper) / 2) / (upper - lower).max()
    power, scale = k - dim / 2, 4**k * pi ** (dim / 2) * factorial(k - 1)

    def v(offset):
        s = offset @ offset + field["shift"] ** 2
        if dim % 2:
            return gamma(-power) / scale * s**power
        return (-1) ** (power + 1) / (scale * gamma(power + 1)) * s**power * np.log(s)

    result = np.prod(x ** field["powers"], axis=1) @ field["polynomial"]
    steps = 1e-4 * np.eye(dim)
    for offset, weight in zip(x - field["centres"], field["weights"], strict=True):
        hessian = (
            np.reshape(
                [
                    v(offset + a + b) - v(offset + a - b) - v(offset - a + b) + v(offset - a - b)
                    for a, b in product(steps, repeat=2)
                ],
                (dim, dim),
            )
            / 4e-8
        )
        result -= field["solenoidal"] * np.trace(hessian) * weight
        if excess := field["solenoidal"] - field["irrotational"]:
            result += excess * hessian @ weight
    return result
