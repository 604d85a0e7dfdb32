"""The seminorms on a surface in space, in UFL on its mesh of flat triangles.

Across an edge, each side's derivatives are taken in its own plane, as if the fold were flattened.
On a sphere they are the sphere's own covariant ones, and the mesh only gives the coordinates.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations_with_replacement
from math import comb
from typing import Any

import ufl

from fem_fit.priors.interior_penalty import facet_penalty, thinness

type Expr = Any

POLAR = 0.1  # the squared cosine of the latitude at which half of an anisotropy has faded


@dataclass(frozen=True, eq=False)
class Side:
    """The geometry of one triangle: in a cell, or on the side `name` of an edge."""

    mesh: Any
    radius: Expr | None  # of the sphere
    reaches: Expr | None  # east and north, on the sphere
    name: str | None = None

    def of(self, expression: Expr) -> Expr:
        return expression(self.name) if self.name else expression

    @cached_property
    def x(self) -> Expr:
        return self.of(ufl.SpatialCoordinate(self.mesh))

    @cached_property
    def normal(self) -> Expr:
        """Of the flat triangle, to either side."""
        jacobian = self.of(ufl.Jacobian(self.mesh))
        return _unit(ufl.cross(jacobian[:, 0], jacobian[:, 1]))

    @cached_property
    def up(self) -> Expr:
        return self.normal if self.radius is None else _unit(self.x)

    def stretched(self, t: Expr) -> Expr:
        """A tangent. East and north mean nothing at a pole, so the stretch fades there."""
        if self.reaches is None:
            return t
        east = ufl.as_vector([-self.up[1], self.up[0], 0])
        cosine, (along, across) = ufl.dot(east, east), self.reaches
        excess = (along / across - 1) * (1 + POLAR) / (cosine + POLAR)
        scale = ufl.sqrt(along * across / (1 + excess * cosine))
        return scale * (t + excess * ufl.dot(east, t) * east)

    @cached_property
    def _step(self) -> Callable[[Expr], Expr]:
        """How far the ray from the sphere's centre moves in the flat triangle, for a tangent."""
        rise, scale = self.normal / ufl.dot(self.normal, self.up), _length(self.x) / self.radius
        return cache(lambda t: scale * (t - ufl.dot(rise, t) * self.up))

    def derivative(self, w: Expr, tangents: list[Expr]) -> Expr:
        """The covariant one, along each of up to three `tangents` in turn."""
        steps = tangents if self.radius is None else [*map(self._step, tangents)]

        @cache
        def plain(*which: int) -> Expr:
            result = w
            for _ in which:
                result = ufl.grad(result)
            result = self.of(result)
            for i in which:
                result = ufl.dot(result, steps[i])
            return result

        result = plain(*range(len(steps)))
        if self.radius is None or len(steps) < 2:
            return result
        square = ufl.dot(self.x, self.x)  # the Christoffel symbols of the gnomonic map follow
        out = [ufl.dot(self.x, step) / square for step in steps]
        if len(steps) == 2:
            return result + out[0] * plain(1) + out[1] * plain(0)
        for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
            metric = (ufl.dot(steps[j], steps[k]) / square - out[j] * out[k]) * (i < 2)
            result += 2 * out[i] * plain(j, k) + (2 * out[j] * out[k] + metric) * plain(i)
        return result


def seminorm(
    space: Any, order: int, sphere: tuple[Expr, Expr] | None, weight: Expr | None
) -> ufl.Form:
    """With the terms of `interior_penalty`. The arguments are those of a `CurvedForm`."""
    u, v, (radius, reaches) = (
        ufl.TrialFunction(space),
        ufl.TestFunction(space),
        sphere or (None, None),
    )
    mesh, degree = space.mesh, space.ufl_element().degree
    cell, *sides = (Side(mesh, radius, reaches, name) for name in (None, "+", "-"))

    first = _unit(ufl.cross(ufl.Jacobian(mesh)[:, 0], cell.up))
    frame = [cell.stretched(t) for t in (first, ufl.cross(cell.up, first))]
    density = sum(n * cell.derivative(u, t) * cell.derivative(v, t) for n, t in _sets(frame, order))
    if radius is not None:
        density *= radius**2 * abs(ufl.dot(cell.normal, cell.x)) / _length(cell.x) ** 3
    own = 1 if weight is None else weight
    form = own * density * ufl.dx(degree=2 * (degree - order) + 2 * bool(order))
    if order < 2:
        return form

    conormal, plus = ufl.FacetNormal(mesh), sides[0]
    edge = ufl.cross(plus.normal, conormal("+"))
    if radius is None:
        frames, length = [[conormal("+"), edge], [-conormal("-"), edge]], 1
    else:
        across = ufl.cross(edge, plus.up) * ufl.sign(ufl.dot(plus.normal, plus.up))
        length = radius * _length(across) / _length(plus.x)
        frames = [[_unit(across), ufl.cross(plus.up, _unit(across))]] * 2
    density = _edge_terms(u, v, order, degree, sides, frames, weight)
    return form + length * density * ufl.dS(degree=2 * degree - 2)


def _edge_terms(
    u: Expr, v: Expr, order: int, degree: int, sides: list[Side], frames: list, weight: Expr | None
) -> Expr:
    """Each of `frames` is the direction across the edge and that along it, as one side has them."""
    mesh, weights = sides[0].mesh, [1 if weight is None else side.of(weight) for side in sides]
    larger = 1 if weight is None else ufl.max_value(*weights)
    frames = [[*map(sides[0].stretched, frame)] for frame in frames]
    conormals = [sides[0].stretched(frame[0]) for frame in frames]
    across, density = ufl.dot(frames[0][0], frames[0][0]), 0
    for lower in range(1, order):
        for (count, plus), (_, minus) in zip(*(_sets(f, lower) for f in frames), strict=True):
            jump_u, jump_v = (
                sides[0].derivative(w, plus) - sides[1].derivative(w, minus) for w in (u, v)
            )
            if (gap := order - lower) > 1:  # the matching flux is all but zero for cubics
                density += count * larger * across**gap * thinness(mesh) ** 3 * jump_u * jump_v
                continue
            flux_u, flux_v = (
                sum(
                    own / 2 * side.derivative(w, [*tangents, conormal])
                    for own, side, tangents, conormal in zip(
                        weights, sides, (plus, minus), conormals, strict=True
                    )
                )
                for w in (u, v)
            )
            penalty = larger * across * facet_penalty(mesh, degree - order)
            density += count * ((penalty * jump_u - flux_u) * jump_v - jump_u * flux_v)
    return density


def _sets(frame: list[Expr], order: int) -> list[tuple[int, list[Expr]]]:
    """The directions of each derivative of this order, and in how many ways they can be taken."""
    picks = combinations_with_replacement((0, 1), order)
    return [(comb(order, sum(pick)), [frame[i] for i in pick]) for pick in picks]


def _length(vector: Expr) -> Expr:
    return ufl.sqrt(ufl.dot(vector, vector))


def _unit(vector: Expr) -> Expr:
    return vector / _length(vector)
