"""What the rest of the package asks of an energy."""

from dataclasses import dataclass, replace
from math import comb
from typing import ClassVar, Literal, Self

import numpy as np

from fem_fit.arrays import Floats, is_count, is_positive
from fem_fit.errors import InputError
from fem_fit.geometry import Domain
from fem_fit.priors.seminorm import Seminorm, Stretch
from fem_fit.spaces import Form, Space

AUTOMATIC_ORDERS = (2, 3, 1)  # in the order in which they are tried


@dataclass(frozen=True)
class Energy:
    """A quadratic measure of roughness, of an `order` and perhaps with a correlation `length`.

    It acts on the field's components, or with a `depth` of 1 on its potentials.
    """

    depth: ClassVar[int] = 0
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
        from fem_fit.priors.combination import Sum

        return Sum([(1.0, self), (1.0, other)]) if isinstance(other, Energy) else NotImplemented

    def __mul__(self, factor: float) -> "Energy":
        from fem_fit.priors.combination import Sum

        return Sum([(factor, self)])

    __rmul__ = __mul__

    @property
    def has_equation(self) -> bool:
        """Whether it stands for a differential equation, which a constant may not satisfy."""
        return False

    @property
    def needs_edge(self) -> bool:
        """Whether it is blind to whole families of fields unless the edge has a condition."""
        return False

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

    def operator(self, dim: int) -> Floats | None:
        """How potentials make the field, as `Layout` describes."""
        return None

    def potential_names(self, dim: int) -> tuple[str, ...]:
        return ()
