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

    def broken(self, u: ufl.Argument, v: ufl.Argument, continuity: int, degree: int) -> ufl.Form:
        if self.order <= continuity + 1:
            return self(u, v)
        tu, tv = (derivatives(w, self.order - 1) for w in (u, v))
        return self(u, v) + interior_penalty(u, tu, tv, degree - self.order)


def derivatives(u: ufl.Argument, order: int) -> ufl.Argument:
    """The tensor of all derivatives of one order."""
    for _ in range(order):
        u = ufl.grad(u)
    return u
