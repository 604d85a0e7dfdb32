"""Energies from differential equations."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NoReturn, Self

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from fem_fit.errors import InputError
from fem_fit.geometry import Box, Domain
from fem_fit.priors.coefficients import Given, values_at
from fem_fit.priors.energy import Composed, Energy
from fem_fit.priors.equation import Equation, Fields
from fem_fit.priors.jets import Expr
from fem_fit.priors.laws import Transport, VectorForm, is_mixed
from fem_fit.spaces import Form, Space
from fem_fit.support.arrays import Floats, is_count
from fem_fit.support.records import Tree, store_given

type Index = tuple[int, ...]


@dataclass(frozen=True, init=False, repr=False, eq=False)
class PDE(Composed, also=("elliptic", "residual")):
    """An energy from a differential equation, which is form(u, u) - 2 (source, u).

    Parameters
    ----------
    form
        A function of UFL arguments (u, v) that returns a symmetric, elliptic form or its
        integrand. Variable coefficients are written with
        `ufl.SpatialCoordinate(u.ufl_function_space().mesh)`. If it is a form of vectors, or
        takes a pressure too as (u, v, p, q), it is a law like `Elastic` or `Flow`.
    source
        A number, a function of (N, d) points, or a `Fit`.

    Raises
    ------
    InputError
        If `form` is not a function. A form that is not symmetric, or whose energy can be
        negative, is refused later, by `fit`.

    Examples
    --------
    With no data, the fit solves form(u, v) = (source, v). Here that is -u'' = 8, with u = 0 at
    both ends.

    >>> import ufl
    >>> heat = ff.PDE(lambda u, v: ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, source=8)
    >>> ends = ff.Boundary(0, where=lambda points: abs(points[:, 0] - 0.5) > 0.499)
    >>> fit = ff.fit(domain=ff.Box([0, 0], [1, 1]), energy=heat, boundary=ends, space=ff.Splines(4))
    >>> print(fit([0.5, 0.5]).round(2))
    1.0
    """

    __eq__, __hash__ = object.__eq__, object.__hash__
    kind = "biharmonic"
    # The class method that made it and its arguments, which are what a saved fit holds.
    recipe: ClassVar[tuple[str, dict[str, Any]] | None] = None

    def __init__(
        self, form: Callable[[ufl.Argument, ufl.Argument], Any], source: Given | None = None
    ) -> None:
        if not callable(form):
            raise InputError("form must be a function of (u, v): lambda u, v: u.dx(0) * v.dx(0).")
        super().__init__(1)  # the true order is known once there is a domain
        self._set(
            _name=f"PDE({getattr(form, '__name__', 'form').strip('<>')})",
            _bilinear=partial(_users_form, form),
            _form=form,
            _source=source,
            _tested=_untouched,
            _needs_boundary=False,
        )

    @classmethod
    def biharmonic(cls, source: Given | None = None) -> Self:
        """The thin plate under a load: the bilaplacian of u is `source`.

        Returns
        -------
        PDE
            To pass to `fit` as its `energy`.

        Examples
        --------
        A square plate with clamped edges bends by 0.00127 of its load.

        >>> plate, clamped = ff.PDE.biharmonic(source=1000), ff.Boundary(0, normal_derivative=0)
        >>> square = ff.Box([0, 0], [1, 1])
        >>> fit = ff.fit(domain=square, energy=plate, boundary=clamped, space=ff.Splines(8))
        >>> print(fit([0.5, 0.5]).round(1))
        1.3
        """
        recipe = "biharmonic", {"source": source}
        return cls(_plate, source)._set(_name="PDE.biharmonic()", recipe=recipe)

    @classmethod
    def elliptic(
        cls, coefficients: Mapping[tuple[Index, Index], Given], source: Given | None = None
    ) -> Self:
        """The sum of p_ij times the derivatives i of u and j of v (Pasadas and Rodríguez).

        `coefficients` maps pairs of multi-indices to numbers or functions of points:
        {((1, 0), (1, 0)): k, ((0, 1), (0, 1)): k} is -div(k grad u). p_ji is p_ij unless given.

        Returns
        -------
        PDE
            To pass to `fit` as its `energy`.

        Raises
        ------
        InputError
            If `coefficients` is empty, or its keys are not pairs of multi-indices.
        """
        try:
            table = {(tuple(j), tuple(i)): p for (i, j), p in coefficients.items()}
            table |= {(tuple(i), tuple(j)): p for (i, j), p in coefficients.items()}
        except (AttributeError, TypeError, ValueError):
            table = {}
        if not table or not all(is_count(n, 0) for pair in table for i in pair for n in i):
            raise InputError("coefficients must look like {((1, 0), (1, 0)): 1.0, ...}.")

        recipe = "elliptic", {"coefficients": table, "source": source}
        return cls(ufl.inner, source)._set(
            _name="PDE.elliptic()", _bilinear=partial(_elliptic, table), recipe=recipe
        )

    @classmethod
    def residual(
        cls,
        diffusivity: Given = 1.0,
        velocity: Given | None = None,
        reaction: Given | None = None,
        source: Given | None = None,
    ) -> Energy:
        """The square of -div(diffusivity grad u) + velocity . grad u + reaction u - source.

        Each is a constant, a function of (N, d) points, or a `Fit`; `diffusivity` may be a
        (d, d) tensor. Where no `Boundary` says otherwise, the normal derivative is 0 on the edge.

        Any of the first three may be "auto", to be estimated as a constant: see `Fit.coefficients`.
        The equation is then a law, as `Harmonic` is, and an edge with no condition is open.

        Returns
        -------
        PDE
            To pass to `fit` as its `energy`. That raises an `InputError` if the diffusivity jumps
            or is not positive.
        """
        given: dict[str, Any] = {
            "diffusivity": diffusivity,
            "velocity": velocity,
            "reaction": reaction,
        }
        if (law := Transport(**given, source=source)).open[3:]:
            return law
        operator = partial(_transport, **given)
        recipe = "residual", {**operator.keywords, "source": source}
        return cls(ufl.inner, source)._set(
            _name="PDE.residual()",
            _bilinear=partial(_squared, operator),
            _tested=operator,
            _needs_boundary=True,
            recipe=recipe,
        )

    def __repr__(self) -> str:
        return vars(self)["_name"]

    def to_tree(self) -> Tree:
        kind, arguments = self.recipe or ("", {})
        table = (arguments := dict(arguments)).pop("coefficients", {})
        if not kind or any(map(callable, [*arguments.values(), *table.values()])):
            in_time = {"duration": self.duration, "static": self.static}
            return UnsavedPDE(self.order, name=repr(self), **in_time).to_tree()
        tree = {"kind": kind} | {name: store_given(given) for name, given in arguments.items()}
        rows = [[i, j, store_given(p)] for (i, j), p in table.items()]
        return self._with_time(tree | {"coefficients": rows} if rows else tree)

    @classmethod
    def from_tree(cls, tree: Tree) -> Energy:
        result: Any
        if tree["kind"] == "elliptic":
            table = {(tuple(i), tuple(j)): p for i, j, p in tree["coefficients"]}
            result = cls.elliptic(table, tree["source"])
        elif tree["kind"] == "residual":
            result = cls.residual(
                *map(tree.__getitem__, ("diffusivity", "velocity", "reaction", "source"))
            )
        else:
            result = cls.biharmonic(tree["source"])
        return result._in_time_of(tree)

    @property
    def has_equation(self) -> bool:
        return True

    @property
    def sets_level(self) -> bool:
        """The square of a residual sees a source only beside the field's derivatives."""
        return self.free_degree < 0 or not (vars(self)["_source"] is None or self.needs_boundary)

    @property
    def needs_boundary(self) -> bool:
        return vars(self)["_needs_boundary"]

    @property
    def free_degree(self) -> int:
        return self._equation.lowest - 1

    def for_shape(self, shape: tuple[int, ...], dim: int) -> Energy:
        """A form that makes no sense for each component on its own is a law of the whole vector."""
        form = vars(self)["_form"]
        if self.recipe or (not is_mixed(form) and (shape != (dim,) or _takes(form, dim, ()))):
            return self
        law = VectorForm(weak_form=form, source=vars(self)["_source"]).for_shape(shape, dim)
        if not _takes(form, dim, shape):
            raise InputError(
                f"{self} is no valid UFL for a scalar, or for vectors of {dim} components. Try it "
                "on the arguments of such a space, to see UFL's own error."
            )
        return law

    def settled(self, domain: Domain, spacing: float) -> Energy:
        if self.recipe and callable(diffusivity := self.recipe[1].get("diffusivity")):
            _refuse_jumps(diffusivity, domain)
        parts = (vars(self)[name] for name in ("_name", "_bilinear", "_source", "_tested"))
        equation = Equation(*parts, domain)  # type: ignore[call-arg]
        return copy(self)._set(equation=equation, order=equation.order)

    def variants(self, space: Space) -> list[Self]:
        if self.derivatives > space.max_order(0):
            raise InputError(
                f"{self} has derivatives of order {self.order}, which need more continuity than "
                f"{space} has. Use a smoother space: Lagrange(2) carries order 2, Argyris() "
                "order 3 and Splines(degree=5) order 5."
            )
        return [self]

    def terms(self, lengths: Floats) -> dict[Form, Floats]:
        return {self._equation: np.ones_like(lengths)}

    @property
    def _equation(self) -> Equation:
        return vars(self)["equation"]

    def _set(self, **attributes: Any) -> Self:
        vars(self).update(attributes)
        return self


@dataclass(frozen=True, repr=False)
class UnsavedPDE(Energy):
    """Takes the place, in a loaded fit, of a `PDE` that had a Python function in it."""

    kind, saved_keys = "functions", ("name", "order", "duration", "static")
    name: str = "PDE"

    def __repr__(self) -> str:
        return self.name

    @property
    def has_equation(self) -> bool:
        return True

    @property
    def unsaved(self) -> list[str]:
        return [self.name]

    def variants(self, space: object) -> NoReturn:
        raise InputError(
            f"{self} held Python functions, which were not saved with its fit. Make the PDE "
            "again, and pass that as the energy."
        )


# The forms are functions of the module, not closures, so that a PDE can be pickled.
def _users_form(form: Callable[..., Any], u: ufl.Argument, v: ufl.Argument, _: Fields) -> Any:
    return form(u, v)


def _untouched(v: ufl.Argument, _: Fields) -> Expr:
    return v


def _plate(u: ufl.Argument, v: ufl.Argument) -> Expr:
    return ufl.inner(ufl.grad(ufl.grad(u)), ufl.grad(ufl.grad(v)))


def _elliptic(table: dict, u: ufl.Argument, v: ufl.Argument, fields: Fields) -> Expr:
    return sum(
        fields(p, f"The coefficient {i}, {j}") * _partial(u, i) * _partial(v, j)
        for (i, j), p in table.items()
    )


def _squared(
    operator: Callable[..., Expr], u: ufl.Argument, v: ufl.Argument, fields: Fields
) -> Expr:
    applied = operator(v, fields)
    return ufl.replace(applied, {v: u}) * applied


def _partial(w: Expr, index: Index) -> Expr:
    dim = w.ufl_function_space().mesh.geometry.dim
    if len(index) != dim:
        raise InputError(f"The multi-index {index} needs {dim} entries, one for each axis.")
    for axis in np.repeat(np.arange(dim), index).tolist():
        w = w.dx(axis)
    return w


def _takes(form: Callable[..., Any], dim: int, shape: tuple[int, ...]) -> bool:
    """Whether UFL accepts the form for fields of this shape."""
    mesh = Box(np.zeros(dim), np.ones(dim)).divided(np.full(dim, 1)).to_dolfinx(MPI.COMM_SELF)
    spaces = [fem.functionspace(mesh, ("P", 2, each)) for each in [shape] + [()] * is_mixed(form)]
    try:
        found = form(*(kind(s) for s in spaces for kind in (ufl.TrialFunction, ufl.TestFunction)))
        if isinstance(found, ufl.Form | ufl.core.expr.Expr):
            expand_derivatives(found)  # which is where UFL checks the shapes of div and curl
    except (ValueError, IndexError, TypeError, NotImplementedError):
        return False
    return True


def _refuse_jumps(diffusivity: Given, domain: Domain) -> None:
    """The residual is taken cell by cell, and would lose the flux across a layer."""
    ends = np.random.default_rng(0).uniform(domain.lower, domain.upper, (2, 24, domain.dim))
    points = np.linspace(ends[0], ends[1], 2000).reshape(-1, domain.dim)
    inside, shapes = domain.contains(points), [(), (domain.dim, domain.dim)]
    known = values_at(diffusivity, domain.chart.to_user(points[inside]), "diffusivity", shapes)
    sizes = np.full(len(points), np.nan)
    sizes[inside] = np.abs(known).sum(axis=tuple(range(1, known.ndim)))
    with np.errstate(all="ignore"):
        steps = np.abs(np.diff(np.log(sizes).reshape(2000, -1), axis=0))
    if np.any(steps > 0.2):
        raise InputError(
            "The diffusivity jumps, and PDE.residual needs it smooth. Smooth it over a few cells, "
            "or for layers use PDE.elliptic."
        )


def _transport(
    w: Expr, fields: Fields, diffusivity: Given, velocity: Given | None, reaction: Given | None
) -> Expr:
    dim = w.ufl_function_space().mesh.geometry.dim
    shapes = [(), (dim, dim)]

    def checked(points: Floats) -> Floats:
        values = values_at(diffusivity, points, "diffusivity", shapes)
        known = values[np.isfinite(values).all(axis=tuple(range(1, values.ndim)))]
        if np.any((known if known.ndim == 1 else np.linalg.eigvalsh(known + known.mT)) <= 0):
            raise InputError("diffusivity must be above 0, or positive definite. Correct it.")
        return values

    given = checked if callable(diffusivity) else checked(np.empty((1, 0)))[0]
    result = -ufl.div(fields(given, "diffusivity", shapes=shapes) * ufl.grad(w))
    if velocity is not None:
        result += ufl.dot(fields(velocity, "velocity", shapes=[(dim,)]), ufl.grad(w))
    return result if reaction is None else result + fields(reaction, "reaction") * w
