"""`fit` as a scikit-learn regressor."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

import fem_fit as ff
from fem_fit.dependencies import require
from fem_fit.errors import InputError, warn
from fem_fit.support.arrays import Floats, as_floats, as_positions

if not TYPE_CHECKING:
    require("sklearn", "SplineRegressor", "sklearn")

from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

_HALVINGS = 30  # of the way to a point outside, in search of the domain's edge


class SplineRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A smooth field over 2 or 3 features, for pipelines, cross-validation and grid searches.

    The features are coordinates: give them one unit, or scale them first. Each process fits on
    its own, under MPI too.

    Parameters
    ----------
    order, length
        Of the `Smoothness`. Default: from the data.
    cells
        Of the `Splines`. Default: from the data.
    smoothing, domain, robust
        As in `fem_fit.fit`.
    energy, space
        As in `fem_fit.fit`, in place of `order` and `length`, or of `cells`.
    outside
        What a point outside the domain gets: the value at the "edge", with a warning; "nan";
        or an "error". The default domain is the training data's box with a margin.
    options
        Further arguments of `fem_fit.fit`, such as {"boundary": NoFlow()}.

    Attributes
    ----------
    fit_
        The `Fit`, with its gradient, summary and exports.
    smoothing_
        The smoothing that was given or chosen.

    Examples
    --------
    >>> X = np.random.default_rng(0).random((20, 2))
    >>> model = ff.SplineRegressor(order=2, cells=2, smoothing=1).fit(X, X @ [2, 4])
    >>> model.predict([[0.5, 0.5]]).round(2)
    array([3.])
    """

    def __init__(
        self,
        *,
        order: int | str = "auto",
        length: float | str | None = None,
        cells: int | tuple[int, ...] | None = None,
        smoothing: float | str = "auto",
        domain: Any = None,
        robust: bool = False,
        energy: Any = None,
        space: Any = None,
        outside: str = "edge",
        options: dict[str, Any] | None = None,
    ) -> None:
        self.order, self.length, self.cells = order, length, cells
        self.smoothing, self.domain, self.robust = smoothing, domain, robust
        self.energy, self.space, self.outside, self.options = energy, space, outside, options

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fit the field to the values `y` at the points `X`.

        Parameters
        ----------
        X
            (N, d) positions, with d = 2 or 3.
        y
            (N,) values, or (N, k) for k components.
        sample_weight
            1 / sigma^2 for each row. A weight of 0 leaves its row out.
        groups
            Labels of tracks or lines, by which the smoothing is then cross-validated.

        Returns
        -------
        SplineRegressor
            This regressor, now fitted.

        Raises
        ------
        ValueError
            From scikit-learn, if `X` or `y` holds NaN, or their lengths differ.
        InputError
            If a weight is negative, the settings conflict, or `fem_fit.fit` refuses the data.
        """
        arguments = self._arguments()
        points, values = validate_data(
            self, _features(X), y, multi_output=True, y_numeric=True, ensure_min_features=2
        )
        values = as_floats(y, "y").reshape(values.shape)  # scikit-learn drops a mask
        sigma = None
        if sample_weight is not None:
            weights = as_floats(sample_weight, "sample_weight")
            if weights.shape not in ((), (len(points),)) or not np.all(weights >= 0):
                raise InputError("sample_weight takes one number, 0 or more, for each row of X.")
            if not weights.any():
                raise InputError("Every sample_weight is zero. Give some rows a weight above it.")
            weights = np.broadcast_to(weights, len(points))
            kept = weights > 0
            points, values, sigma = points[kept], values[kept], weights[kept] ** -0.5
            sigma = sigma.reshape(-1, *[1] * (values.ndim - 1))
            groups = None if groups is None else np.asarray(groups)[kept]
        if groups is not None:
            arguments["groups"] = np.array(groups)
        self._training = (np.array(points, float), values, sigma, arguments)
        self._solve()
        return self

    def predict(self, X: ArrayLike, return_std: bool = False) -> Floats | tuple[Floats, Floats]:
        """The field at the points `X`.

        Returns
        -------
        ndarray or tuple of ndarray
            The field, with the columns that `y` had; with `return_std`, also its standard
            deviation.

        Raises
        ------
        NotFittedError
            From scikit-learn, if `fit` has not been called.
        InputError
            If a point is outside the domain, and `outside` is "error".
        """
        check_is_fitted(self)
        points = validate_data(self, _features(X), reset=False, dtype=np.float64, copy=True)
        values = self.fit_(points)
        beyond = _undefined(values)
        if beyond.any() and self.outside != "nan":
            problem = f"{beyond.sum():,} of {len(points):,} points are outside the fitted domain"
            remedy = "Give SplineRegressor a domain that holds all the points."
            if self.outside == "error":
                raise InputError(f"{problem}. {remedy}")
            warn(f"{problem}, and get the value and the uncertainty at its edge. {remedy}")
            points[beyond] = self._edge(points[beyond])
            values[beyond] = self.fit_(points[beyond])
        return (values, self.fit_.std(points)) if return_std else values

    def __getstate__(self) -> dict[str, Any]:
        """DOLFINx objects cannot be pickled, so the data are, and are fitted again on loading."""
        return {key: value for key, value in super().__getstate__().items() if key != "fit_"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "smoothing_" in state:
            self._solve()

    def _arguments(self) -> dict[str, Any]:
        if self.outside not in ("edge", "nan", "error"):
            raise InputError(f'outside must be "edge", "nan" or "error", not {self.outside!r}.')
        if self.energy is not None and (self.order != "auto" or self.length is not None):
            raise InputError("Give energy, or order and length, not both.")
        if self.space is not None and self.cells is not None:
            raise InputError("Give space or cells, not both.")
        model: dict[str, Any] = {"order": self.order, "length": self.length}
        return {
            "energy": self.energy or ff.Smoothness(**model),
            "space": self.space if self.cells is None else ff.Splines(self.cells),
            "smoothing": self.smoothing,
            "domain": self.domain,
            "robust": self.robust,
            **(self.options or {}),
        }

    def _solve(self) -> None:
        from mpi4py import MPI

        points, values, sigma, arguments = self._training
        self.fit_ = ff.fit(ff.Values(points, values, sigma=sigma), comm=MPI.COMM_SELF, **arguments)
        self.smoothing_ = self.fit_.smoothing

    def _edge(self, points: Floats) -> Floats:
        """Where the way from the nearest datum leaves the domain, whatever shape that has."""
        data = self._training[0][~_undefined(self.fit_.residuals)]
        inner, outer = data[KDTree(data).query(points)[1]], points
        for _ in range(_HALVINGS):
            middle = (inner + outer) / 2
            beyond = _undefined(self.fit_(middle))[:, None]
            inner, outer = np.where(beyond, inner, middle), np.where(beyond, middle, outer)
        return inner


def _features(X: Any) -> Any:
    """scikit-learn checks tables and their names itself, but knows neither shapes nor masks."""
    shapes = str(getattr(getattr(X, "geometry", X), "dtype", "")) == "geometry"
    return as_positions(X) if shapes or np.ma.isMaskedArray(X) else X


def _undefined(values: Floats) -> np.ndarray:
    return np.isnan(values.reshape(len(values), -1)).any(axis=1)
