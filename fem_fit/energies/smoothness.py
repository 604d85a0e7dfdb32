"""The default energy."""

from dataclasses import dataclass

from fem_fit.energies.energy import Energy


@dataclass(frozen=True)
class Smoothness(Energy):
    """The squared derivatives of each component, integrated over the domain.

    Parameters
    ----------
    order
        1 is a membrane, 2 a thin plate, 3 smoother still. Default: from the data.
    length
        A correlation length, or "auto". It adds the lower-order terms of
        (1/length^2 - Laplacian)^order, so that far from the data the field returns to its mean.
        Left out, it is chosen along with an automatic order; with a given order the energy is
        the plain seminorm.
    """
