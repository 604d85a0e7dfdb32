"""The exact kernels, as users name them."""

from numbers import Real

from fem_fit.errors import InputError
from fem_fit.support.records import Saved


class Meshless(Saved):
    """The exact minimiser over all of space, in any dimension from 2, for up to 5,000 numbers.

    It knows no coasts: a domain only says where the field is defined.

    Parameters
    ----------
    shift
        A distance c, to use sqrt(r^2 + c^2) for r in the kernel, which makes the field smooth at
        the data too.

    Raises
    ------
    InputError
        If `shift` is negative, or is not a finite number.

    Examples
    --------
    This is the classic thin-plate spline through five points.

    >>> data = ff.Values([[0, 0], [2, 0], [0, 2], [2, 2], [1, 1]], [0, 0, 0, 0, 5], exact=True)
    >>> fit = ff.fit(data, space=ff.Meshless(), energy=ff.Smoothness(2))
    >>> print(fit([1, 1]).round(2))
    5.0
    """

    kind, saved_keys = "meshless", ("shift",)

    def __init__(self, shift: float = 0.0) -> None:
        if not isinstance(shift, Real) or not 0 <= shift < float("inf"):
            raise InputError(f"shift must be a distance from 0 up, not {shift!r}.")
        self.shift: float = float(shift)

    def __repr__(self) -> str:
        return f"Meshless(shift={self.shift!r})"
