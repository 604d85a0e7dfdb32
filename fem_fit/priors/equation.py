"""A user's weak form, checked and made fit for every space."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity

from fem_fit.errors import InputError
from fem_fit.geometry import Box, Domain
from fem_fit.priors import jets
from fem_fit.priors.coefficients import Given, coefficient, values_at
from fem_fit.priors.jets import Expr
from fem_fit.support.arrays import Floats

type Fields = Callable[..., Expr]  # `coefficient`, less its mesh and domain
type Bilinear = Callable[[ufl.Argument, ufl.Argument, Fields], Expr]
type Linear = Callable[[ufl.Argument, Fields], Expr]


@dataclass(frozen=True, eq=False)
class Equation:
    """bilinear(u, u) - 2 (source, tested(u)), as a `Form`."""

    name: str
    bilinear: Bilinear
    source: Given | None
    tested: Linear
    domain: Domain

    @property
    def order(self) -> int:
        return max(self._orders)

    @cached_property
    def lowest(self) -> int:
        """The lowest order of derivative in it, on the edge too."""
        form, _, u, _, _ = self._at(self.domain.chart.to_user(self.domain.centre[None]))
        return min(min(jets.orders(each.integrand(), u)) for each in form.integrals())

    def products(self, dim: int) -> None:
        return None

    def __call__(self, u: ufl.Argument, v: ufl.Argument, continuity: int | None = None) -> ufl.Form:
        form, inside = self._form(u, v, self._fields(v))
        if continuity is None and form.integrals_by_type("exterior_facet"):
            if not isinstance(self.domain, Box):
                raise InputError(f"{self.name} has a ds term, which needs Lagrange() or Argyris().")
        elif continuity is not None and continuity < self.order - 1:
            form += jets.facet_terms(inside, self.order, u, v)
        return form

    def load(self, v: ufl.Argument, continuity: int | None = None) -> ufl.Form | None:
        if self.source is None:
            return None
        fields, degree = self._fields(v), v.ufl_function_space().ufl_element().degree
        source = fields(
            self.source, "source", degree=min(degree + 5, 8) if self.domain.dim == 2 else 3
        )
        inside = jets.lowered(source * self.tested(v, fields))
        if continuity is not None and continuity < max(jets.orders(inside, v)) - 1:
            return inside * ufl.dx + jets.facet_terms(inside, self.order, None, v)
        return inside * ufl.dx

    def conductance(self, points: Floats, normals: Floats) -> Floats:
        """What multiplies the product of the normal derivatives, at points of the edge."""
        _, inside, u, v, known = self._at(self.domain.chart.to_user(points))
        normal = fem.Constant(u.ufl_function_space().mesh, np.zeros(self.domain.dim))
        stiffness, known[normal] = jets.across(inside, 1, normal, u, v), normals
        for constant in extract_type(stiffness, ufl.Constant) - set(known):
            known[constant] = np.broadcast_to(constant.value, (len(points), *constant.ufl_shape))

        def at(i: int) -> float:
            numbers = {
                c: ufl.as_tensor(a[i].tolist()) if a.ndim > 1 else a[i] for c, a in known.items()
            }
            return ufl.replace(stiffness, numbers)(tuple(points[i]))

        return np.array([at(i) for i in range(len(points))], float)

    @cached_property
    def _orders(self) -> set[int]:
        _, inside, u, v, _ = self._at(self.domain.chart.to_user(self.domain.centre[None]))
        found = jets.orders(inside, u)
        if found != jets.orders(inside, v):
            raise not_symmetric(self.name)
        if not max(found, default=0):
            raise InputError(
                f"{self.name} has no derivative. Add a term such as dot(grad(u), grad(v))."
            )
        return found

    def _at(
        self, points: Floats
    ) -> tuple[ufl.Form, Expr, ufl.Argument, ufl.Argument, dict[Expr, Floats]]:
        """`_form` and its arguments, with a symbol and values for each coefficient."""
        box = Box(self.domain.lower, self.domain.upper)
        mesh, known = box.divided(np.full(box.dim, 1)).to_dolfinx(MPI.COMM_SELF), {}

        def fields(given: Given, name: str, shapes: Any = ((),)) -> Expr:
            values = values_at(given, points, name, shapes)
            known[symbol := fem.Constant(mesh, np.zeros(values.shape[1:]))] = values
            return symbol

        space = fem.functionspace(mesh, ("DG", 5))  # so that no derivative is simplified away
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        return *self._form(u, v, fields), u, v, known

    def _fields(self, v: ufl.Argument) -> Fields:
        return partial(coefficient, mesh=v.ufl_function_space().mesh, domain=self.domain)

    def _form(self, u: ufl.Argument, v: ufl.Argument, fields: Fields) -> tuple[ufl.Form, Expr]:
        """The whole form, and its integrand inside the cells."""
        mesh, given = u.ufl_function_space().mesh, self.bilinear(u, v, fields)
        if isinstance(given, ufl.core.expr.Expr) and not given.ufl_shape:
            given = given * ufl.dx(mesh)
        if not isinstance(given, ufl.Form):
            raise InputError(
                f"{self.name} must return a scalar UFL expression or form, as "
                "lambda u, v: dot(grad(u), grad(v)) * dx does."
            )
        terms, inside = [], ufl.zero()
        for integral in given.integrals():
            kind, integrand = (
                integral.integral_type(),
                on_mesh(mesh, integral.integrand(), self.name),
            )
            if kind not in ("cell", "exterior_facet") or integral.subdomain_id() != "everywhere":
                raise InputError(
                    f"{self.name} may use only plain dx and ds. Facet terms are added for you; "
                    "for a part of the domain, use conditional() on the coordinates."
                )
            try:
                check_integrand_arity(integrand := jets.lowered(integrand), (v, u))
            except ArityMismatch:
                raise InputError(
                    f"{self.name} is not linear in both u and v. Pass a load as `source`."
                ) from None
            terms.append(integrand * ufl.Measure(kind, mesh, metadata=integral.metadata()))
            inside += integrand if kind == "cell" else 0
        return sum(terms), inside


def on_mesh(mesh: Mesh, integrand: Expr, name: str) -> Expr:
    """With the coordinates and constants of any other mesh moved to ours."""
    swaps = {x: type(x)(mesh) for x in extract_type(integrand, ufl.classes.GeometricQuantity)}
    for constant in extract_type(integrand, ufl.Constant):
        if constant.ufl_domain() != mesh.ufl_domain():
            swaps[constant] = fem.Constant(mesh, np.array(constant.value))
    if any(f.function_space.mesh is not mesh for f in extract_type(integrand, ufl.Coefficient)):
        raise InputError(
            f"{name} holds a Function on another mesh. Write it with SpatialCoordinate, "
            "or give it as a function of points to PDE.elliptic or PDE.residual."
        )
    return ufl.replace(integrand, swaps)


def not_symmetric(name: str) -> InputError:
    return InputError(
        f"{name} is not symmetric in u and v, so it is no energy. For advection, use PDE.residual."
    )
