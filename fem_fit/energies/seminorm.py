"""The Sobolev seminorms."""

from dataclasses import dataclass

import ufl


@dataclass(frozen=True)
class Seminorm:
    """The integral of all squared derivatives of one `order`: u_xx^2 + 2 u_xy^2 + u_yy^2 for 2."""

    order: int

    def __call__(self, u: ufl.Argument, v: ufl.Argument) -> ufl.Form:
        for _ in range(self.order):
            u, v = ufl.grad(u), ufl.grad(v)
        return ufl.inner(u, v) * ufl.dx
