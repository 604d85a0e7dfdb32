"""What the rest of the package asks of an energy."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from math import comb
from typing import Literal, Self

import numpy as np

from fem_fit.arrays import Floats, is_count, is_positive
from fem_fit.errors import InputError
from fem_fit.spaces import Form, Space

AUTOMATIC_ORDERS = (2, 3, 1)  # in the order in which they are tried


@dataclass(frozen=True)
class Energy(ABC):
    """A quadratic measure of roughness, of an `order` and perhaps with a correlation `length`."""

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

    @property
    def is_open(self) -> bool:
        """Whether anything is left for the data to choose."""
        return "auto" in (self.order, self.length)

    @property
    def derivatives(self) -> int:
        """The order, once it is chosen."""
        assert self.order != "auto"
        return self.order

    @property
    def free_degree(self) -> int:
        """The polynomials up to this degree cost nothing."""
        return self.derivatives - 1 if self.length is None else 0

    def variants(self, space: Space) -> list[Self]:
        """This energy at each order that is open to it on `space`."""
        if self.order == "auto":
            orders = [order for order in AUTOMATIC_ORDERS if order <= space.max_order]
            return [replace(self, order=order, length=self.length or "auto") for order in orders]
        if self.order > space.max_order:
            raise InputError(
                f"An energy of order {self.order} needs more continuity than {space} has. "
                f"Use order={space.max_order}, or a smoother space: cubic Splines() carry "
                "order 3, as does Argyris(), and Splines(degree=5) order 5."
            )
        return [self]

    def terms(self, lengths: Floats) -> dict[Form, Floats]:
        """The forms to add up, highest order first, with their weights for each of `lengths`."""
        order = self.derivatives
        orders = range(order, -1, -1) if np.isfinite(lengths).any() else [order]
        return {self.form(k): comb(order, k) * lengths ** (2.0 * (k - order)) for k in orders}

    @abstractmethod
    def form(self, order: int) -> Form:
        """The term with `order` derivatives."""
