"""What the rest of the package asks of an energy, and sums of energies."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field, fields, replace
from math import comb
from typing import Any, ClassVar, Literal, Self

import numpy as np

from fem_fit.errors import InputError
from fem_fit.geometry import Domain
from fem_fit.priors.seminorm import Seminorm, Stretch
from fem_fit.spaces import Form, Space
from fem_fit.support.arrays import Floats, as_floats, is_count, is_positive
from fem_fit.support.parallel import Comm
from fem_fit.support.records import Saved, Tree

AUTOMATIC_ORDERS = (1, 2, 3)


@dataclass(frozen=True, repr=False)
class Energy(Saved):
    """A quadratic measure of roughness, of an `order` and perhaps with a correlation `length`.

    It acts on the field's components, or with a `depth` of 1 on its potentials.
    """

    saved_keys: ClassVar[tuple[str, ...]] = (
        "order",
        "length",
        "anisotropy",
        "weights",
        "duration",
        "static",
    )
    depth: ClassVar[int] = 0
    can_be_added: ClassVar[bool] = True
    is_law: ClassVar[bool] = False
    order: int | Literal["auto"] = "auto"
    length: float | Literal["auto"] | None = None
    anisotropy: Any = field(default=None, kw_only=True)
    weights: Any = field(default=None, kw_only=True)
    duration: Any = field(default=None, kw_only=True)
    static: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.order != "auto" and not is_count(self.order):
            raise InputError(f'order must be "auto" or a whole number from 1, not {self.order!r}.')
        if self.length not in (None, "auto") and not is_positive(self.length):
            raise InputError(
                f'length must be "auto" or a positive distance, not {self.length!r}. '
                "Leave it out, and give an order, for the plain seminorm."
            )
        if not _is_open(self.anisotropy):
            object.__setattr__(self, "anisotropy", _as_anisotropy(self.anisotropy))
        if not _is_open(self.weights):
            given = as_floats(self.weights, "weights")
            count = -1 if self.order == "auto" else self.order + self.depth - 1
            if given.shape != (count,) or not np.all(given >= 0) or not is_positive(self.length):
                raise InputError(
                    "weights needs an order, a length, and a number from 0 up for each order of "
                    f"derivative between none and the highest, not {self.weights!r}."
                )
            object.__setattr__(self, "weights", tuple(given.tolist()))
        if not (_is_open(self.duration) or is_positive(self.duration)):
            raise InputError(f"duration must be a number above 0, not {self.duration!r}.")
        if not _is_open(self.static):
            if np.shape(self.static) != (2,) or not all(map(is_positive, self.static)):
                raise InputError("static is two factors above 0: see help(Smoothness).")
            object.__setattr__(self, "static", tuple(map(float, self.static)))

    def __repr__(self) -> str:
        shown = {
            name: getattr(self, name) for name in (each.name for each in fields(self) if each.repr)
        }
        given = (f"{n}={v!r}" for n, v in shown.items() if v is not None or n == "length")
        return f"{type(self).__name__}({', '.join(given)})"

    def __add__(self, other: "Energy") -> "Energy":
        return Sum([(1.0, self), (1.0, other)]) if isinstance(other, Energy) else NotImplemented

    def __mul__(self, factor: float) -> "Energy":
        return Sum([(factor, self)])

    __rmul__ = __mul__

    @property
    def has_equation(self) -> bool:
        """Whether it stands for a differential equation, which a constant may not satisfy."""
        return False

    @property
    def sets_level(self) -> bool:
        """Whether it changes if a constant is added to the field."""
        return self.has_equation

    @property
    def needs_boundary(self) -> bool:
        """Whether it is blind to whole families of fields unless the boundary has a condition."""
        return False

    @property
    def is_plain(self) -> bool:
        """Whether it is one isotropic seminorm."""
        return self.length is None and self.anisotropy is None

    @property
    def varies(self) -> bool:
        """Whether it has a stiffness that differs from place to place."""
        return False

    @property
    def unsaved(self) -> list[str]:
        """The parts of a loaded energy that lack their Python functions."""
        return []

    @property
    def format_version(self) -> int:
        """A reader of version 1 would skip the weights, and the anisotropy of a vector energy."""
        return 2 if self.weights is not None or (self.depth and self.anisotropy is not None) else 1

    def broad_precisions(self, dim: int) -> Floats:
        """Of the cosines of a second, broad field; none if there is no such field."""
        return np.empty(0)

    def for_shape(self, shape: tuple[int, ...], dim: int) -> "Energy":
        """For a field whose values have this shape."""
        return self

    def settled(self, domain: Domain, spacing: float) -> "Energy":
        """Ready for `domain`, with data about `spacing` apart. Collective."""
        if self.stretch and len(self.stretch) != domain.dim:
            raise InputError(f"anisotropy needs {domain.dim} entries for {domain.dim}D data.")
        return self

    def in_time(self, has_times: bool) -> "Energy":
        """With what a series needs left open. Without a length, an empty frame has no level."""
        if not has_times and (self.duration or self.static):
            raise InputError("duration and static are for data with a time. Give time= too.")
        if not has_times:
            return self
        in_time = {"duration": self.duration or "auto", "static": self.static or "auto"}
        keeps = (
            self.length or self.order == "auto" or self.has_equation or isinstance(self, Composed)
        )
        return self.changed(**in_time) if keeps else self.changed(length="auto", **in_time)

    def changed(self, **settings: Any) -> Self:
        """With other values for some of its arguments."""
        return replace(self, **settings)

    @property
    def open(self) -> list[str]:
        """The arguments that are left for the data to choose."""
        return [each.name for each in fields(self) if getattr(self, each.name, None) == "auto"]

    @property
    def derivatives(self) -> int:
        """The order, once it is chosen."""
        assert self.order != "auto"
        return self.order

    @property
    def free_degree(self) -> int:
        """The polynomial fields up to this degree cost nothing."""
        return self.derivatives - 1 if self.length is None else 0

    def variants(self, space: Space) -> list[Self]:
        """This energy at each order that is open to it on `space`."""
        highest = space.max_order(self.depth)
        if (1 if self.order == "auto" else self.order) > highest:
            lower = f"order={highest}, or " if highest else ""
            raise InputError(
                f"{self} needs more continuity than {space} has. Use {lower}a smoother space: "
                f"Argyris() carries order {3 - self.depth}, and Splines(degree=5) order "
                f"{5 - self.depth}."
            )
        if self.order != "auto":
            return [self]
        orders = [order for order in AUTOMATIC_ORDERS if order <= highest]
        if self.depth and highest > 1:
            orders.remove(1)  # its velocities would be unbounded at the data
        anisotropy, length = self.anisotropy or "auto", self.length or "auto"
        open_: dict[str, Any] = {"length": length, "anisotropy": anisotropy}
        open_["weights"] = "auto" if length == "auto" else None
        return [replace(self, order=order, **open_) for order in orders]

    def terms(self, lengths: Floats) -> dict[Form, Floats]:
        """The forms to add up, highest order first, with their weights for each of `lengths`."""
        top = self.derivatives + self.depth
        orders = range(top, -1, -1) if np.isfinite(lengths).any() else [top]
        terms = {k: comb(top, k) * lengths ** (2.0 * (k - top)) for k in orders}
        for k, weight in enumerate(() if _is_open(self.weights) else self.weights, 1):
            # A piece of the domain with few data keeps the terms of its own, shorter length.
            terms[k] = weight + terms[k] * (lengths < float(self.length or 0))
        return {self.seminorm(k): weights for k, weights in terms.items()}

    def seminorm(self, order: int) -> Form:
        return Seminorm(order, self.stretch if order else None)

    @property
    def stretch(self) -> Stretch | None:
        if _is_open(self.anisotropy):
            return None
        diagonal = np.ndim(self.anisotropy) == 1
        return tuple(map(tuple, np.diag(self.anisotropy).tolist())) if diagonal else self.anisotropy

    def potential_weights(self, block: int) -> Floats:
        """Of each of the `block` functions that make up the field."""
        return np.ones(block)

    def split(self, comm: Comm, parts: Floats, block: int) -> tuple[float, float] | None:
        """From each unknown's part of the energy, those of the divergence and of the curl."""
        return None

    def operator(self, dim: int) -> Floats | None:
        """How potentials make the field, as `Layout` describes."""
        return None

    def potential_names(self, dim: int) -> tuple[str, ...]:
        return ()


class Composed(Energy):
    """One that is not made from the usual arguments, and has only those of a series."""

    def changed(self, **settings: Any) -> Self:
        vars(result := copy(self)).update(settings)
        return result

    def _with_time(self, tree: Tree) -> Tree:
        return tree | {"duration": self.duration, "static": self.static} if self.duration else tree

    def _in_time_of(self, tree: Tree) -> Self:
        checked = Energy(duration=tree.get("duration"), static=tree.get("static"))
        return self.changed(duration=checked.duration, static=checked.static)


@dataclass(frozen=True, init=False, repr=False)
class Sum(Composed):
    """What `+` and `*` make of energies."""

    kind = "sum"
    parts: tuple[tuple[float, Energy], ...] = ()

    def __init__(self, parts: Sequence[tuple[float, Energy]]) -> None:
        flat: list[tuple[float, Energy]] = []
        for factor, energy in parts:
            if not is_positive(factor):
                raise InputError(f"An energy can be scaled by a number above 0, not {factor!r}.")
            if energy.open or not energy.can_be_added or len(energy.broad_precisions(2)):
                raise InputError(
                    f"{energy} cannot be scaled or added. Use one with nothing left to choose, "
                    "such as Smoothness(order=2), and not DivCurl."
                )
            inner = energy.parts if isinstance(energy, Sum) else [(1.0, energy)]
            flat += [(float(factor) * weight, part) for weight, part in inner]
        if len({type(part) if part.depth else None for _, part in flat}) > 1:
            raise InputError("DivergenceFree and CurlFree can be added only to their own kind.")
        lengths = [float(part.length) for _, part in flat if part.length]
        super().__init__(max(part.derivatives for _, part in flat), min(lengths, default=None))
        object.__setattr__(self, "parts", tuple(flat))
        object.__setattr__(self, "depth", flat[0][1].depth)

    def __repr__(self) -> str:
        return " + ".join(
            f"{factor!r} * {part}".removeprefix("1.0 * ") for factor, part in self.parts
        )

    def to_tree(self) -> Tree:
        terms = [{"factor": factor, "energy": part.to_tree()} for factor, part in self.parts]
        return self._with_time({"kind": self.kind, "terms": terms})

    @classmethod
    def from_tree(cls, tree: Tree) -> Self:
        parts = [(term["factor"], Energy.restored(term["energy"])) for term in tree["terms"]]
        return cls(parts)._in_time_of(tree)

    @property
    def is_plain(self) -> bool:
        return False

    @property
    def format_version(self) -> int:
        return max(part.format_version for _, part in self.parts)

    @property
    def unsaved(self) -> list[str]:
        return [name for _, part in self.parts for name in part.unsaved]

    @property
    def varies(self) -> bool:
        return any(part.varies for _, part in self.parts)

    @property
    def has_equation(self) -> bool:
        return any(part.has_equation for _, part in self.parts)

    @property
    def sets_level(self) -> bool:
        return any(part.sets_level for _, part in self.parts)

    @property
    def needs_boundary(self) -> bool:
        return all(part.needs_boundary for _, part in self.parts if part.order == self.order)

    @property
    def free_degree(self) -> int:
        return min(part.free_degree for _, part in self.parts)

    def settled(self, domain: Domain, spacing: float) -> Energy:
        result = Sum([(factor, part.settled(domain, spacing)) for factor, part in self.parts])
        return result.changed(duration=self.duration, static=self.static)

    def variants(self, space: Space) -> list[Self]:
        for _, part in self.parts:
            part.variants(space)
        return [self]

    def terms(self, lengths: Floats) -> dict[Form, Floats]:
        result: dict[Form, Floats] = {}
        for factor, part in self.parts:
            own = np.full_like(lengths, part.length or np.inf) if self.length else lengths
            for form, weights in part.terms(own).items():
                result[form] = result.get(form, 0) + factor * weights
        return dict(sorted(result.items(), key=lambda item: -item[0].order))

    def operator(self, dim: int) -> Floats | None:
        return self.parts[0][1].operator(dim)

    def potential_names(self, dim: int) -> tuple[str, ...]:
        return self.parts[0][1].potential_names(dim)


def _is_open(setting: object) -> bool:
    return setting is None or (isinstance(setting, str) and setting == "auto")


def _as_anisotropy(anisotropy: Any) -> tuple[Any, ...]:
    given = as_floats(anisotropy, "anisotropy")
    matrix = np.diag(given) if given.ndim == 1 else given
    square = matrix.ndim == 2 and len(matrix) == len(matrix.T) and np.isfinite(matrix).all()
    if not square or np.linalg.matrix_rank(matrix) < len(matrix):
        raise InputError(
            'anisotropy must be "auto", a factor above 0 for each axis, or a regular matrix, '
            f"not {anisotropy!r}."
        )
    return tuple(given.tolist() if given.ndim == 1 else map(tuple, given.tolist()))
