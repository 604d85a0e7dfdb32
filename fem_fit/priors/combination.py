"""Energies that are scaled and added."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from fem_fit.arrays import Floats, is_positive
from fem_fit.errors import InputError
from fem_fit.geometry import Domain
from fem_fit.priors.energy import Energy
from fem_fit.priors.vector import DivCurl
from fem_fit.spaces import Form, Space


@dataclass(frozen=True, init=False, repr=False)
class Sum(Energy):
    """What `+` and `*` make of energies."""

    parts: tuple[tuple[float, Energy], ...] = ()

    def __init__(self, parts: Sequence[tuple[float, Energy]]) -> None:
        flat: list[tuple[float, Energy]] = []
        for factor, energy in parts:
            if not is_positive(factor):
                raise InputError(f"An energy can be scaled by a number above 0, not {factor!r}.")
            if energy.open or isinstance(energy, DivCurl):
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

    @property
    def has_equation(self) -> bool:
        return any(part.has_equation for _, part in self.parts)

    @property
    def needs_edge(self) -> bool:
        return all(part.needs_edge for _, part in self.parts if part.order == self.order)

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
