"""What follows from a fitted field, and its error. All is collective.

Each quantity is a function of a `State`, which is the fit or some draws from it. So one mechanism
gives the error of all.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem

from fem_fit.backends.laws.backend import LawField, errors_of
from fem_fit.errors import InputError
from fem_fit.inference import draws
from fem_fit.inference.posterior import Posterior
from fem_fit.inference.prediction import Prediction
from fem_fit.observations import Dataset
from fem_fit.observations.boundary import Where
from fem_fit.observations.facets import BoundaryFacets
from fem_fit.priors import Law
from fem_fit.spaces import ElementField, Field
from fem_fit.spaces.charted import in_user_terms
from fem_fit.support.arrays import Floats, Mask
from fem_fit.support.parallel import share, together, total

DRAWS = 400  # which give a standard deviation to 3.5%


@dataclass(frozen=True)
class State:
    """Its answers have a row for each point and each draw in turn."""

    dataset: Dataset
    law: Law | None
    field: Field
    pressure: Field | None

    def of_field(
        self, ask: Callable[..., Floats], points: Floats, anchors: Floats | None
    ) -> Floats:
        """`ask` takes a prediction, points and anchors."""
        count = self.field.draws
        field = _Unrolled(self.field) if count > 1 else self.field
        anchors = None if anchors is None else anchors.repeat(count, axis=0)
        return ask(Prediction(field, self.dataset), points.repeat(count, axis=0), anchors)

    def slopes(self, points: Floats, anchors: Floats | None) -> Floats:
        """Of a vector, as its divergence and curl need them."""
        require_vector(self.field, points.shape[1])
        return self.of_field(Prediction.strain, points, anchors)


type Quantity = Callable[[State, Floats, Floats | None], Floats]


def require_vector(field: Field, dim: int) -> None:
    if field.layout.shape != (dim,):
        raise InputError("This needs a vector with one component an axis. Use gradient().")


def gradient(state: State, points: Floats, anchors: Floats | None) -> Floats:
    found = state.of_field(lambda field, at, near: field(at, 1, near), points, anchors)
    return found.reshape(len(found), *state.field.layout.shape, points.shape[1])


def hessian(state: State, points: Floats, anchors: Floats | None) -> Floats:
    field, dataset, dim = state.field, state.dataset, points.shape[1]
    smooth = isinstance(field, ElementField) and field.basis.degree >= 2 + field.layout.depth
    if not smooth or dataset.chart.projects or field.layout.curved or field.effects or dataset.link:
        raise InputError(
            "Second derivatives need finite elements of degree 2 or more (3 for a flow), and a fit "
            "with no covariates, transform or degrees. Fit again so, or take differences of "
            "gradient()."
        )
    found = state.of_field(lambda field, at, near: field(at, 2, near), points, anchors)
    return found.reshape(len(found), *field.layout.shape, dim, dim)


def divergence(state: State, points: Floats, anchors: Floats | None) -> Floats:
    return np.trace(state.slopes(points, anchors), axis1=1, axis2=2)


def curl(state: State, points: Floats, anchors: Floats | None) -> Floats:
    if points.shape[1] > 3:
        raise InputError("The curl is for 2D and 3D. Use the skew part of gradient().")
    return curl_of(state.slopes(points, anchors))


def curl_of(slopes: Floats) -> Floats:
    """(points,) in 2D and (points, 3) in 3D."""
    spin = slopes - slopes.mT
    return spin[:, 1, 0] if spin.shape[1] == 2 else spin[:, [2, 0, 1], [1, 2, 0]]


def strain(state: State, points: Floats, anchors: Floats | None) -> Floats:
    return ((slopes := state.slopes(points, anchors)) + slopes.mT) / 2


def pressure(state: State, points: Floats, anchors: Floats | None) -> Floats:
    if not state.pressure:
        raise InputError("This fit has no pressure. Fit velocities with energy=Flow(viscosity).")
    return in_user_terms(state.pressure, state.dataset.chart)(points, 0, anchors).ravel()


def stress(state: State, points: Floats, anchors: Floats | None) -> Floats:
    if not (moduli := state.law and state.law.moduli(points.shape[1])):
        raise InputError("This fit has no stress. Fit with energy=Elastic() or Flow().")
    strains = strain(state, points, anchors)
    even = moduli[1] * np.trace(strains, axis1=1, axis2=2)
    even -= pressure(state, points, anchors) if state.pressure else 0
    return 2 * moduli[0] * strains + even[:, None, None] * np.eye(points.shape[1])


def wall_shear(state: State, points: Floats, anchors: Floats | None) -> Floats:
    """On the wall that is nearest, so that it needs no `anchors`."""
    field, chart = state.field, state.dataset.chart
    if not isinstance(field, LawField) or not (among := field.walls.is_wall).any():
        raise InputError(
            "This fit has no wall. Fit a steady Flow with boundary=NoSlip(where) (--no-slip)."
        )
    known = np.isfinite(points).all(axis=1)
    plane = np.where(known[:, None], chart.to_plane(points), state.dataset.domain.centre)
    forces, normals = _tractions(state, *field.walls.nearest(plane, among))
    along = forces - np.sum(forces * normals, axis=1, keepdims=True) * normals
    return np.where(known.repeat(field.draws)[:, None], along, np.nan)


AT_POINTS: dict[str, Quantity] = {
    each.__name__: each
    for each in (gradient, hessian, divergence, curl, strain, pressure, stress, wall_shear)
}
OF_THE_LAW = (pressure, stress, wall_shear)  # which come from the fit under it, if there are two


def at_points(
    posterior: Posterior,
    name: Any,
    points: Floats,
    anchors: Floats | None = None,
    std: bool = False,
) -> Floats:
    """A quantity at the user's points, or its standard deviation."""
    if not isinstance(name, str) or name not in AT_POINTS:
        raise InputError(f"of must be one of {', '.join(AT_POINTS)}, not {name!r}.")
    quantity = AT_POINTS[name]
    posterior = under_law(posterior) if quantity in OF_THE_LAW else posterior
    found = quantity(_state(posterior), points, anchors)
    if not std:
        return found
    times = np.zeros(len(points)) + (0 if posterior.times is None else posterior.times)
    squares = 0 * found
    for time, state, weight in _draws(posterior, times, quantity in OF_THE_LAW):
        rows = np.flatnonzero(times == time)
        drawn = quantity(state, points[rows], None if anchors is None else anchors[rows])
        drawn = drawn.reshape(len(rows), state.field.draws, *found.shape[1:])
        squares[rows] += weight * np.sum((drawn - found[rows, None]) ** 2, axis=1)
    return np.sqrt(squares)


def over_edge(posterior: Posterior, name: str, where: Where, std: bool) -> Any:
    """The "force" on a part of the edge or the "flux" through it, and with `std` its error too."""
    posterior = under_law(posterior) if name == "force" else posterior
    dataset, field = posterior.dataset, posterior.field
    if not isinstance(field, ElementField) or field.layout.curved or not dataset.has_own_domain:
        raise InputError(f"A {name} needs an edge. Fit in a Box, an outline or a mesh (domain=).")
    if field.layout.shape != (dataset.domain.dim,):
        raise InputError(f"A {name} needs a vector with one component an axis. Fit one.")
    facets = BoundaryFacets.of(field.basis.boundary_mesh(dataset), dataset.domain.breaks)
    with together(dataset.comm):
        facets = facets[_part(facets, where, posterior, name)]
    points, which, shares = facets.gauss_points(2 * field.basis.degree)
    mine = share(dataset.comm, len(points))
    normals, areas = facets.normals[which][mine], (shares * facets.sizes[which])[mine]
    places = points[mine], normals, points[mine] - 10 * dataset.domain.slack * normals

    def summed(state: State) -> Floats:
        if name == "force":
            found = _tractions(state, *places)[0]
        else:
            at, across, anchors = _in_user_terms(state, *places)
            values = state.of_field(lambda field, at, near: field(at, 0, near), at, anchors)
            found = np.sum(values[:, :, 0] * across, axis=1)
        found = found.reshape(len(areas), state.field.draws, *found.shape[1:])
        return total(dataset.comm, np.tensordot(areas, found, 1))

    mean = summed(_state(posterior))[0]
    if not std:
        return mean
    states = _draws(posterior, np.full(len(areas) + 1, posterior.times or 0.0), name == "force")
    return mean, np.sqrt(sum(w * np.sum((summed(s) - mean) ** 2, axis=0) for _, s, w in states))


def under_law(posterior: Posterior) -> Posterior:
    """The fit that obeys the law, even if the field that is shown is a plain one."""
    other = posterior.partner and posterior.partner[0]
    return other if other and other.law and other.law.has_pressure else posterior


def _part(facets: BoundaryFacets, where: Where, posterior: Posterior, name: str) -> Mask:
    """With no `where`, a force is that on all the walls."""
    field = posterior.field
    if (
        where is None
        and name == "force"
        and isinstance(field, LawField)
        and field.walls.is_wall.any()
    ):
        return field.walls.is_wall
    return facets.select(where, posterior.dataset.domain)


def _in_user_terms(
    state: State, points: Floats, normals: Floats, anchors: Floats
) -> tuple[Floats, Floats, Floats]:
    """With a normal for each draw."""
    chart = state.dataset.chart
    points = chart.to_user(points)
    if (frames := chart.frames(points, 0)) is not None:
        normals = np.einsum("nka,na->nk", frames, normals)
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    return points, normals.repeat(state.field.draws, axis=0), chart.to_user(anchors)


def _tractions(state: State, *places: Floats) -> tuple[Floats, Floats]:
    """What the field exerts on each unit of area of the edge, and the outward normals."""
    points, normals, anchors = _in_user_terms(state, *places)
    return -np.einsum("nij,nj->ni", stress(state, points, anchors), normals), normals


def _state(posterior: Posterior) -> State:
    field, other = posterior.field, posterior.partner and posterior.partner[0]
    apart = other.field if other and not other.law else None
    return State(posterior.dataset, posterior.law, field, getattr(field, "pressure", apart))


def _draws(
    posterior: Posterior, times: Floats, paired: bool
) -> Iterator[tuple[float, State, float]]:
    """States at each of the distinct `times`, and the weight of their squared errors. If `paired`,
    a pressure that was fitted apart is drawn too.
    """
    state, field = _state(posterior), posterior.field
    if isinstance(field, LawField):  # whose modes give the error exactly
        modes, scale = (
            errors_of(posterior.solved, field),
            posterior.std_factor**2 * posterior.variance,
        )
        step = draws.batch_size(posterior, len(times))
        for start in range(0, modes.draws, step):
            some = modes.mixed(scale**0.5 * np.eye(modes.draws)[:, start : start + step], field)
            yield 0.0, replace(state, field=some, pressure=some.pressure), 1.0
        return
    if not isinstance(field, ElementField):
        raise InputError("Meshless gives only the error of the field. Leave `space` out.")
    fits = (
        [posterior, *posterior.partner[:1]]
        if paired and state.pressure and posterior.partner
        else [posterior]
    )
    step = 1 if field.effects else min(draws.batch_size(each, len(times)) for each in fits)
    distinct = draws.distinct_times(posterior, times)
    streams = [draws.fields(each, distinct, DRAWS, seed, step) for seed, each in enumerate(fits)]
    for (_, time, drawn), *others in zip(*streams, strict=True):
        yield (
            time,
            replace(state, field=drawn, pressure=others[0][2] if others else None),
            1 / DRAWS,
        )


class _Unrolled(Field):
    """Draws as one field, at points that are each listed once for each draw."""

    def __init__(self, field: Field) -> None:
        self.layout, self.unknowns, self.cell_size = field.layout, field.unknowns, field.cell_size
        self._field = field

    def __call__(
        self, points: Floats, derivative: int = 0, anchors: Floats | None = None
    ) -> Floats:
        count = self._field.draws
        found = self._field(
            points[::count], derivative, None if anchors is None else anchors[::count]
        )
        shape = found.shape[1], found.shape[2] // count
        return np.moveaxis(found.reshape(len(found), *shape, count), 3, 1).reshape(-1, *shape)

    def irrotational(self, points: Floats, anchors: Floats | None = None) -> Floats:
        raise NotImplementedError("no quantity asks for it")

    def to_function(self, name: str) -> fem.Function:
        raise NotImplementedError("no quantity asks for it")
