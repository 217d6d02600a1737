"""The dynamics finder: sparse differential equations for chosen variables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Self

import numpy as np
from sklearn.base import BaseEstimator

from vid2dae.errors import InputError
from vid2dae.series import Array, TimeSeries
from vid2dae.sodas import weak
from vid2dae.sodas.library import polynomials
from vid2dae.sodas.noise import resolve_noise
from vid2dae.sodas.selection import Motion, WeakEquation
from vid2dae.sodas.terms import Term

if TYPE_CHECKING:
    import pandas as pd

_SUFFIXES = ("_dot", "_ddot")


class DynamicsFinder(BaseEstimator):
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
    ) -> None:
        self.library = library
        self.degree = degree
        self.variables = variables
        self.order = order
        self.method = method
        self.noise = noise

    def fit(self, X: TimeSeries | pd.DataFrame, y: None = None) -> Self:
        """Find the equations in a table with a column `t`, and `run` if it has several."""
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
        return forms.equation(name, order, library).select()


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
            base = name.rpartition("_")[0]
            if not name.endswith(_SUFFIXES) or base not in self.noise:
                raise InputError(f"{self.series.source} has no column {name}")
            width = max(7, self.width(base, 2) // 2) | 1
            rates = weak.local_derivatives(self.series.t, self.series.run, self.values[base], width)[1:]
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
