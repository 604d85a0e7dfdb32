"""The Sobolev seminorms."""

from dataclasses import dataclass

import ufl

from fem_fit.energies.interior_penalty import interior_penalty


@dataclass(frozen=True)
class Seminorm:
    """The integral of all squared derivatives of one `order`: u_xx^2 + 2 u_xy^2 + u_yy^2 for 2."""

    order: int

    def __call__(self, u: ufl.Argument, v: ufl.Argument) -> ufl.Form:
        return ufl.inner(derivatives(u, self.order), derivatives(v, self.order)) * ufl.dx

    def of_order(self, order: int) -> "Seminorm":
        return Seminorm(order)

    def broken(self, u: ufl.Argument, v: ufl.Argument, continuity: int, degree: int) -> ufl.Form:
        form = self(u, v)
        for order in range(continuity + 1, self.order):  # the derivatives that jump
            tu, tv = derivatives(u, order), derivatives(v, order)
            form += interior_penalty(u, tu, tv, degree - self.order, self.order - order)
        return form


def derivatives(u: ufl.Argument, order: int) -> ufl.Argument:
    """The tensor of all derivatives of one order."""
    for _ in range(order):
        u = ufl.grad(u)
    return u
