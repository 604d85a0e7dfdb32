"""Physical laws as priors: the field solves an equation, and what is unknown is its open edge."""

from collections.abc import Callable
from dataclasses import dataclass
from inspect import signature
from numbers import Real
from typing import Any, ClassVar, Literal, Self

import numpy as np
import ufl
from ufl import div, dot, grad, inner

from fem_fit.errors import InputError
from fem_fit.priors.coefficients import Given
from fem_fit.priors.energy import Composed
from fem_fit.priors.equation import Fields
from fem_fit.priors.jets import Expr
from fem_fit.support.arrays import Floats, is_positive
from fem_fit.support.records import Tree, restore_given, store_given, unsaved_function

type Open = float | Literal["auto"]

SETTINGS = ("length", "decay", "slack")


@dataclass(frozen=True)
class Unknowns:
    """What a law's form is written in."""

    u: Expr
    v: Expr
    p: Expr | None
    q: Expr | None
    about: Expr  # the field about which a law that is not linear is made so
    fields: Fields  # makes a coefficient of a number or a function, and its name


class Law(Composed):
    """The field solves `form` exactly, or with a random load of the size `slack`. Along the open
    edge it varies over the distance `length`, and shorter waves fall off with the power `decay`.
    """

    __eq__, __hash__ = object.__eq__, object.__hash__
    can_be_added, is_law = False, True
    constants: ClassVar[tuple[str, ...]] = ()  # the constructor's own arguments
    has_pressure, is_linear, is_vector = False, True, True
    decay: Open
    slack: Open

    def __init__(
        self, length: Open = "auto", decay: Open = "auto", slack: Open = "auto", **constants: Any
    ) -> None:
        super().__init__(2, length or "auto")
        if not (decay == "auto" or is_positive(decay)):
            raise InputError(f'decay must be "auto" or a number above 0, not {decay!r}.')
        if not (slack in ("auto", 0) or is_positive(slack)):
            raise InputError(f'slack must be "auto" or a number from 0 up, not {slack!r}.')
        vars(self).update(constants, decay=decay, slack=slack)

    def __repr__(self) -> str:
        shown = {name: getattr(self, name) for name in (*self.constants, *SETTINGS)}
        words = (
            f"{n}={'...' if callable(v) else repr(v)}" for n, v in shown.items() if v is not None
        )
        return f"{type(self).__name__}({', '.join(words)})"

    def form(self, w: Unknowns) -> Expr:
        """The integrand of the weak form's residual, or that form itself."""
        raise NotImplementedError

    def moduli(self, dim: int) -> tuple[float, float] | None:
        """Lamé's mu and lambda, if the field has a stress."""
        return None

    def stress(self, w: Unknowns) -> Expr:
        dim = w.u.ufl_shape[0]
        shear, lame = (w.fields(each, "a modulus") for each in self.moduli(dim) or ())
        return 2 * shear * ufl.sym(grad(w.u)) + (lame * div(w.u) - (w.p or 0)) * ufl.Identity(dim)

    def for_shape(self, shape: tuple[int, ...], dim: int) -> Self:
        if shape != (dim,) * self.is_vector:
            wanted = f"of shape (N, {dim}), or directions" if self.is_vector else "of one quantity"
            raise InputError(f"{self.name} needs values {wanted}. Give those, or use Smoothness().")
        return self

    @property
    def name(self) -> str:
        return repr(self).partition("(")[0]

    @property
    def open(self) -> list[str]:
        names = (*self.constants, *SETTINGS)
        return [name for name in names if isinstance(x := getattr(self, name), str) and x == "auto"]

    @property
    def has_equation(self) -> bool:
        return True

    @property
    def format_version(self) -> int:
        return 3

    @property
    def unsaved(self) -> list[str]:
        return [self.name] * any(each is unsaved_function for each in vars(self).values())

    def to_tree(self) -> Tree:
        given = {name: getattr(self, name) for name in (*self.constants, *SETTINGS)}
        stored = {n: v if isinstance(v, str) else store_given(v) for n, v in given.items()}
        return {"kind": self.kind} | stored

    @classmethod
    def from_tree(cls, tree: Tree) -> Self:
        return cls(**{n: restore_given(tree[n]) for n in (*cls.constants, *SETTINGS)})


class Flow(Law):
    """An incompressible fluid, for `Values` of its velocity. The fit also has its pressure.

    The flow is steady, unless there are `Accelerations` among the data.

    Parameters
    ----------
    viscosity
        The dynamic viscosity, in the data's units: 0.001 for water in metres, seconds and
        kilograms. The pressure is then in pascals.
    density
        In the same units. With 0, the flow has no inertia (Stokes flow).
    length, decay, slack
        The distance over which the velocity varies along the open edge, the power with which
        shorter waves fall off, and how loosely the law holds, where 0 is exactly. By default they
        come from the data.

    Raises
    ------
    InputError
        If the viscosity is not above 0, or the density is negative.

    Examples
    --------
    Between two plates, the pressure falls by 8 times the viscosity for each unit of length.

    >>> x, y = np.random.default_rng(0).random((2, 60))
    >>> data = ff.Values(np.c_[x, y], np.c_[4 * y * (1 - y), 0 * y])
    >>> honey, square = ff.Flow(10, 0, length=0.3, decay=3, slack=0), ff.Box([0, 0], [1, 1])
    >>> fit = ff.fit(data, domain=square, energy=honey, space=ff.Lagrange(2, 0.3), smoothing=1e-6)
    >>> print(np.diff(fit.pressure([[0.25, 0.5], [0.75, 0.5]])).round())
    [-40.]
    """

    kind, constants, has_pressure = "flow", ("viscosity", "density"), True
    viscosity: float
    density: float

    def __init__(
        self,
        viscosity: float | None = None,
        density: float = 1.0,
        *,
        length: Open = "auto",
        decay: Open = "auto",
        slack: Open = "auto",
    ) -> None:
        if not is_positive(viscosity):
            raise InputError(
                f"Flow needs the dynamic viscosity (--viscosity), a number above 0, not "
                f"{viscosity!r}. In metres, seconds and kilograms, water has 0.001 and air 1.8e-5."
            )
        if not (is_positive(density) or (isinstance(density, Real) and density == 0)):
            raise InputError(
                f"density must be a number from 0 up, not {density!r}. Water has 1000."
            )
        super().__init__(length, decay, slack, viscosity=viscosity, density=density)
        vars(self)["is_linear"] = not density

    def moduli(self, dim: int) -> tuple[float, float]:
        return self.viscosity, 0.0

    def form(self, w: Unknowns) -> Expr:
        inertia = dot(grad(w.u), w.about) + dot(grad(w.about), w.u - w.about)
        momentum = inner(self.stress(w), grad(w.v)) + w.fields(self.density, "density") * dot(
            inertia, w.v
        )
        return momentum - w.q * div(w.u)


class Elastic(Law):
    """A linear elastic solid with no body force, for `Values` of its displacement.

    Parameters
    ----------
    poisson
        Poisson's ratio, between -1 and 0.5.
    young
        Young's modulus, in the unit that stresses and tractions are to have.
    plane
        In 2D, "stress" is for a thin plate, and "strain" for a section of a long body.
    length, decay, slack
        As for `Flow`.

    Raises
    ------
    InputError
        If a constant is out of its range.

    Examples
    --------
    >>> xy = np.random.default_rng(0).random((40, 2))
    >>> data = ff.Values(xy, xy * [1e-3, -3e-4])
    >>> steel = ff.Elastic(0.3, young=200e3, length=1, decay=3, slack=0)
    >>> fit = ff.fit(data, energy=steel, space=ff.Lagrange(2, 0.5), smoothing=1e-6)
    >>> abs(fit.stress([0.5, 0.5])).round()
    array([[200.,   0.],
           [  0.,   0.]])
    """

    kind, constants = "elastic", ("poisson", "young", "plane")
    poisson: float
    young: float
    plane: str

    def __init__(
        self,
        poisson: float | None = None,
        young: float = 1.0,
        plane: Literal["stress", "strain"] = "stress",
        *,
        length: Open = "auto",
        decay: Open = "auto",
        slack: Open = "auto",
    ) -> None:
        if not (isinstance(poisson, Real) and -1 < float(poisson) < 0.5):
            raise InputError(
                f"Elastic needs Poisson's ratio (--poisson), above -1 and below 0.5, not "
                f"{poisson!r}. Steel has 0.3, rock about 0.25, and for rubber use 0.49."
            )
        if not is_positive(young):
            raise InputError(f"young must be Young's modulus, a number above 0, not {young!r}.")
        if plane not in ("stress", "strain"):
            raise InputError(f'plane must be "stress" or "strain", not {plane!r}.')
        super().__init__(length, decay, slack, poisson=poisson, young=young, plane=plane)

    def moduli(self, dim: int) -> tuple[float, float]:
        shear, thin = self.young / (2 + 2 * self.poisson), dim == 2 and self.plane == "stress"
        return shear, 2 * shear * self.poisson / (1 - (1 if thin else 2) * self.poisson)

    def form(self, w: Unknowns) -> Expr:
        return inner(self.stress(w), grad(w.v))


class Harmonic(Law):
    """A field with no sources in the domain. A scalar obeys Laplace's equation, and a vector has
    neither curl nor divergence, as a magnetic field has between its coils.

    Parameters
    ----------
    length, decay, slack
        As for `Flow`.

    Examples
    --------
    These data lie only on a circle, and the law fills it.

    >>> angles = np.arange(30) / 30 * 2 * np.pi
    >>> x, y = np.cos(angles), np.sin(angles)
    >>> data = ff.Values(np.c_[x, y], 5 + x**2 - y**2)
    >>> law = ff.Harmonic(length=1, decay=3, slack=0)
    >>> fit = ff.fit(data, energy=law, space=ff.Lagrange(3, 1), smoothing=1e-6)
    >>> print(fit([0.5, 0]).round(2))
    5.25
    """

    kind = "harmonic"

    def __init__(
        self, *, length: Open = "auto", decay: Open = "auto", slack: Open = "auto"
    ) -> None:
        super().__init__(length, decay, slack)

    def for_shape(self, shape: tuple[int, ...], dim: int) -> Self:
        vector = shape == (dim,)  # which is the gradient of a harmonic potential
        return Law.for_shape(self.changed(depth=int(vector), is_vector=vector), shape, dim)

    def operator(self, dim: int) -> Floats | None:
        return np.eye(dim)[:, None] if self.depth else None

    def potential_names(self, dim: int) -> tuple[str, ...]:
        return ("potential",)

    def form(self, w: Unknowns) -> Expr:
        return dot(grad(w.u), grad(w.v))


class Transport(Law):
    """What `PDE.residual` gives if a coefficient is to be estimated."""

    kind, is_vector = "transport", False
    constants = ("diffusivity", "velocity", "reaction", "source")
    diffusivity: Any
    velocity: Any
    reaction: Any
    source: Given | None

    def for_shape(self, shape: tuple[int, ...], dim: int) -> Self:
        if isinstance(self.diffusivity, Real) and not is_positive(self.diffusivity):
            raise InputError('diffusivity must be above 0, or "auto". Correct it.')
        return super().for_shape(shape, dim)

    def __repr__(self) -> str:
        return super().__repr__().replace("Transport", "PDE.residual")

    def form(self, w: Unknowns) -> Expr:
        dim = ufl.domain.extract_unique_domain(w.u).geometric_dimension
        diffusivity = w.fields(self.diffusivity, "diffusivity", shapes=[(), (dim, dim)])
        result = dot(diffusivity * grad(w.u), grad(w.v))
        if self.velocity is not None:
            result += dot(w.fields(self.velocity, "velocity", shapes=[(dim,)]), grad(w.u)) * w.v
        if self.reaction is not None:
            result += w.fields(self.reaction, "reaction") * w.u * w.v
        return result if self.source is None else result - w.fields(self.source, "source") * w.v


class VectorForm(Law):
    """What `PDE` becomes if its form is of vectors (u, v), or has a pressure (u, v, p, q)."""

    kind, constants = "vector-form", ("weak_form", "source")
    weak_form: Callable[..., Expr]
    source: Given | None

    def __init__(self, **arguments: Any) -> None:
        super().__init__(**arguments)
        vars(self)["has_pressure"] = is_mixed(self.weak_form)

    def __repr__(self) -> str:
        return super().__repr__().replace("VectorForm(weak_form=", "PDE(")

    def to_tree(self) -> Tree:
        return super().to_tree() | {"has_pressure": self.has_pressure}

    @classmethod
    def from_tree(cls, tree: Tree) -> Self:
        return super().from_tree(tree).changed(has_pressure=bool(tree["has_pressure"]))

    def form(self, w: Unknowns) -> Expr:
        result = self.weak_form(w.u, w.v, *[w.p, w.q] * self.has_pressure)
        if self.source is None:
            return result
        load = dot(w.fields(self.source, "source", shapes=[w.u.ufl_shape]), w.v)
        return result - (load * ufl.dx if isinstance(result, ufl.Form) else load)


def is_mixed(form: Callable[..., Any]) -> bool:
    """Whether it needs four arguments."""
    given = signature(form).parameters.values()
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in given) == 4
