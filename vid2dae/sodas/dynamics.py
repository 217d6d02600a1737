"""The dynamics finder: sparse differential equations for chosen variables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from vid2dae.errors import InputError
from vid2dae.expr.terms import Term
from vid2dae.prepare.noise import resolve_noise
from vid2dae.series import Array, TimeSeries
from vid2dae.sodas import weak
from vid2dae.sodas.library import polynomials
from vid2dae.sodas.paper import fit_rate
from vid2dae.sodas.selection import Motion, WeakEquation
from vid2dae.sodas.smoothing import smooth

if TYPE_CHECKING:
    import pandas as pd

_SUFFIXES = ("_dot", "_ddot")


class DynamicsFinder:
    """Find a sparse differential equation for each variable.

    Parameters:
        library: candidate terms, or a list for each variable. Terms may use `<name>_dot` and
            `<name>_ddot`, which are estimated unless the data have such a column. By default, all
            monomials up to `degree` in the columns (and, for second order, their velocities).
        variables: the differential variables. By default, the keys of `library`, or every column.
        order: 1 or 2, or that for each variable.
        method: "auto" selects in weak form, against the noise. "paper" smooths, differentiates and
            runs LASSO with sequential thresholding, as in the SODAs paper.
        noise: one standard deviation, one by name, or one per sample. By default it is estimated.
        solver: for "paper": "lasso", "stols" or a linear scikit-learn regressor.
        alpha, threshold: for "paper": the penalties. By default a Pareto sweep picks them.
        smoothing: for "paper": "savgol" or "spline".

    Attributes:
        equations_: each variable's equation, with `terms`, `coefficients`, `stderr`, `misfit`,
            `unexplained` and `rivals`.
    """

    def __init__(
        self,
        library: Sequence[Term] | Mapping[str, Sequence[Term]] | None = None,
        *,
        degree: int = 2,
        variables: Sequence[str] | None = None,
        order: int | Mapping[str, int] = 1,
        method: str = "auto",
        noise: float | Mapping[str, float] | Array | None = None,
        solver: Any = "lasso",
        alpha: float | None = None,
        threshold: float | None = None,
        smoothing: str = "savgol",
    ) -> None:
        self.library = library
        self.degree = degree
        self.variables = variables
        self.order = order
        self.method = method
        self.noise = noise
        self.solver = solver
        self.alpha = alpha
        self.threshold = threshold
        self.smoothing = smoothing

    def fit(self, X: TimeSeries | pd.DataFrame, y: None = None) -> Self:
        """Find the equations in a table `X` with a column `t`, and `run` if it has several. `y` is unused."""
        if self.method not in ("auto", "paper"):
            raise InputError(f"method must be 'auto' or 'paper', not {self.method!r}")
        series = X if isinstance(X, TimeSeries) else TimeSeries.from_frame(X)
        default = list(self.library) if isinstance(self.library, Mapping) else series.names
        forms = WeakForms(series, resolve_noise(series, self.noise))
        self.equations_ = {name: self._find(forms, name) for name in self.variables or default}
        return self

    def _find(self, forms: WeakForms, name: str) -> Motion:
        order = self.order.get(name, 1) if isinstance(self.order, Mapping) else self.order
        if order not in (1, 2):
            raise InputError(f"order must be 1 or 2, not {order!r}")
        if self.library is None:
            names = forms.series.names
            library: Sequence[Term] = polynomials(
                [*names, *(f"{n}_dot" for n in names if order == 2)], self.degree
            )
        else:
            library = self.library[name] if isinstance(self.library, Mapping) else self.library
        if self.method == "paper":
            return self._as_in_paper(forms.series, name, order, library)
        return forms.equation(name, order, library).select()

    def _as_in_paper(self, series: TimeSeries, name: str, order: int, library: Sequence[Term]) -> Motion:
        """Sparse regression of a smoothed derivative on the smoothed states' library."""

        def smoothed(wanted: str, derivative: int = 0) -> Array:
            if wanted not in series.names:
                wanted, derivative = _base_of(wanted, series), 1 + wanted.endswith("_ddot")
            return smooth(series.select([wanted]), kind=self.smoothing, derivative=derivative)[wanted]

        values = {used: smoothed(used) for used in {name}.union(*(term.variables for term in library))}
        table = np.column_stack([*(term.evaluate(values) for term in library), smoothed(name, order)])
        table = table[np.isfinite(table).all(axis=1)]
        if len(table) <= len(library):
            raise InputError(f"{series.source} has {len(table)} usable samples for {len(library)} terms")
        weights, covariance, unexplained = fit_rate(
            table[:, :-1], table[:, -1], self.solver, self.alpha, self.threshold
        )
        terms = tuple(term for term, weight in zip(library, weights, strict=True) if weight)
        return Motion(name, order, terms, weights[weights != 0], covariance, np.nan, unexplained)


def _base_of(derivative: str, series: TimeSeries) -> str:
    base = derivative.rpartition("_")[0]
    if not derivative.endswith(_SUFFIXES) or base not in series.names:
        raise InputError(f"{series.source} has no column {derivative}")
    return base


class WeakForms:
    """A series with its noise, which sets up weak equations and shares the work between them."""

    def __init__(self, series: TimeSeries, noise: Array | float) -> None:
        self.series = series
        self.values = series.columns
        self.noise = dict(zip(series.names, np.broadcast_to(noise, series.values.shape).T, strict=True))
        self._widths: dict[tuple[str, int], int] = {}

    def width(self, name: str, order: int) -> int:
        """Samples in a window for this variable's equation."""
        if (name, order) not in self._widths:
            t, run = self.series.t, self.series.run
            self._widths[name, order] = weak.natural_width(t, run, self[name], self.noise[name], order)
        return self._widths[name, order]

    def __getitem__(self, name: str) -> Array:
        """A column, or its estimated velocity or acceleration."""
        if name not in self.values:
            base = _base_of(name, self.series)
            t, run = self.series.t, self.series.run
            rates = weak.rates(t, run, self.values[base], self.noise[base], self.width(base, 2) // 2)
            self.values = {base + end: rate for end, rate in zip(_SUFFIXES, rates, strict=True)} | self.values
        return self.values[name]

    def equation(
        self,
        name: str,
        order: int,
        library: Sequence[Term],
        width: int | None = None,
        overlap: int = weak.OVERLAP,
    ) -> WeakEquation:
        values = {used: self[used] for used in sorted({name}.union(*(term.variables for term in library)))}
        signal = np.where(np.isfinite(sum(values.values())), values[name], np.nan)
        windows = weak.windows(
            self.series.t, self.series.run, signal, order, width or self.width(name, order), overlap
        )
        if len(windows) < 2:
            raise InputError(
                f"{self.series.source} has too few consecutive samples of {name} to find its dynamics"
            )
        return WeakEquation(name, order, library, values, self.noise, windows)
