"""What the rest of the package asks of an energy, and sums of energies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import comb
from typing import ClassVar, Literal, Self

import numpy as np

from fem_fit.arrays import Floats, is_count, is_positive
from fem_fit.errors import InputError
from fem_fit.geometry import Domain
from fem_fit.parallel import Comm
from fem_fit.priors.seminorm import Seminorm, Stretch
from fem_fit.records import Saved, Tree
from fem_fit.spaces import Form, Space

AUTOMATIC_ORDERS = (2, 3, 1)  # in the order in which they are tried


@dataclass(frozen=True)
class Energy(Saved):
    """A quadratic measure of roughness, of an `order` and perhaps with a correlation `length`.

    It acts on the field's components, or with a `depth` of 1 on its potentials.
    """

    saved_keys: ClassVar[tuple[str, ...]] = ("order", "length")
    depth: ClassVar[int] = 0
    can_be_added: ClassVar[bool] = True
    order: int | Literal["auto"] = "auto"
    length: float | Literal["auto"] | None = None

    def __post_init__(self) -> None:
        if self.order != "auto" and not is_count(self.order):
            raise InputError(f'order must be "auto" or a whole number from 1, not {self.order!r}.')
        if self.length not in (None, "auto") and not is_positive(self.length):
            raise InputError(
                f'length must be "auto" or a positive distance, not {self.length!r}. '
                "Leave it out, and give an order, for the plain seminorm."
            )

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
    def needs_boundary(self) -> bool:
        """Whether it is blind to whole families of fields unless the boundary has a condition."""
        return False

    @property
    def is_plain(self) -> bool:
        """Whether it is one isotropic seminorm."""
        return self.length is None and not self.stretch

    @property
    def unsaved(self) -> list[str]:
        """The parts of a loaded energy that lack their Python functions."""
        return []

    def settled(self, domain: Domain, spacing: float) -> "Energy":
        """Ready for `domain`, with data about `spacing` apart. Collective."""
        return self

    @property
    def open(self) -> list[str]:
        """The arguments that are left for the data to choose."""
        return [name for name, value in vars(self).items() if value == "auto"]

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
        return [replace(self, order=order, length=self.length or "auto") for order in orders]

    def terms(self, lengths: Floats) -> dict[Form, Floats]:
        """The forms to add up, highest order first, with their weights for each of `lengths`."""
        top = self.derivatives + self.depth
        orders = range(top, -1, -1) if np.isfinite(lengths).any() else [top]
        return {self.seminorm(k): comb(top, k) * lengths ** (2.0 * (k - top)) for k in orders}

    def seminorm(self, order: int) -> Form:
        return Seminorm(order, self.stretch if order else None)

    @property
    def stretch(self) -> Stretch | None:
        return None

    def weights(self, block: int) -> Floats:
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


@dataclass(frozen=True, init=False, repr=False)
class Sum(Energy):
    """What `+` and `*` make of energies."""

    kind = "sum"
    parts: tuple[tuple[float, Energy], ...] = ()

    def __init__(self, parts: Sequence[tuple[float, Energy]]) -> None:
        flat: list[tuple[float, Energy]] = []
        for factor, energy in parts:
            if not is_positive(factor):
                raise InputError(f"An energy can be scaled by a number above 0, not {factor!r}.")
            if energy.open or not energy.can_be_added:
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
        return {"kind": self.kind, "terms": terms}

    @classmethod
    def from_tree(cls, tree: Tree) -> Self:
        return cls([(term["factor"], Energy.restored(term["energy"])) for term in tree["terms"]])

    @property
    def is_plain(self) -> bool:
        return False

    @property
    def unsaved(self) -> list[str]:
        return [name for _, part in self.parts for name in part.unsaved]

    @property
    def has_equation(self) -> bool:
        return any(part.has_equation for _, part in self.parts)

    @property
    def needs_boundary(self) -> bool:
        return all(part.needs_boundary for _, part in self.parts if part.order == self.order)

    @property
    def free_degree(self) -> int:
        return min(part.free_degree for _, part in self.parts)

    def settled(self, domain: Domain, spacing: float) -> Energy:
        return Sum([(factor, part.settled(domain, spacing)) for factor, part in self.parts])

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
