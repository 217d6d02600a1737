"""The rival that every law must beat: a smooth curve that obeys none.

It is a Gaussian process with a squared-exponential kernel, whose time scale and noise are those of
greatest likelihood (Rasmussen and Williams, 2006, chapter 5).
"""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from vid2dae.engine.samples import Samples
from vid2dae.series import Array, Indices

# The curve is fitted to so many windows of so many rows at most, which tell its error well enough.
_WINDOWS, _ROWS = 8, 64
# The time scales tried, as shares of a window, and the ratios of the noise's variance to the curve's.
_SCALES, _RATIOS = np.geomspace(0.025, 1.6, 7), np.geomspace(1e-8, 10, 19)

# A window's values, and its kernel at each scale with the eigenvalues and vectors.
_Part: TypeAlias = tuple[Array, Array, Array, Array]


def smooth_misses(samples: Samples, span: int) -> tuple[Array, Array]:
    """(k,) the curve's mean square miss of a hidden quarter of `span` rows, and its noise's variance."""
    columns = zip(_parts(samples, _windows(samples, span)), samples.spread, strict=True)
    misses, noises = np.transpose([_misses(parts) if parts else (size**2, np.inf) for parts, size in columns])
    return misses, noises


def smooth_price(samples: Samples, scatter: Array) -> float:
    """The Occam factor of curves that follow each column to within its (k,) `scatter`."""
    # Longer windows would be thinned until an oscillation looked like noise.
    windows, price = _windows(samples, 2 * _ROWS), 0.0
    for parts, miss in zip(_parts(samples, windows), scatter, strict=True):
        if parts:
            costs, noises = _likelihood(parts)
            scale, ratio = np.unravel_index(np.argmin(costs), costs.shape)
            signal = noises[scale, ratio] / _RATIOS[ratio] / (miss**2 + 1e-200)
            price += sum(np.log1p(signal * sizes[scale].clip(0)).sum() for _, _, sizes, _ in parts)
    return float(price * len(samples) / sum(rows[-1] - rows[0] + 1 for rows in windows))


def _windows(samples: Samples, span: int) -> list[Indices]:
    windows = [
        rows[:: -(-len(rows) // _ROWS)]
        for run in samples.series.runs()
        for rows in np.array_split(np.arange(run.start, run.stop), max((run.stop - run.start) // span, 1))
    ]
    return windows[:: -(-len(windows) // _WINDOWS)]


def _parts(samples: Samples, windows: list[Indices]) -> Iterator[list[_Part]]:
    """Those of each column."""
    t, spectra = samples.series.t, dict[bytes, tuple[Array, Array, Array]]()
    for column in samples.series.values.T:
        parts = []
        for rows in (rows[np.isfinite(column[rows])] for rows in windows):
            if len(rows) > 3:
                s = (t[rows] - t[rows[0]]) / np.ptp(t[rows])
                if (key := s.round(3).tobytes()) not in spectra:
                    kernels = np.exp(-0.5 * ((s[:, None] - s) / _SCALES[:, None, None]) ** 2)
                    spectra[key] = (kernels, *np.linalg.eigh(kernels))
                parts.append((column[rows] - column[rows].mean(), *spectra[key]))
        yield parts


def _likelihood(parts: list[_Part]) -> tuple[Array, Array]:
    """(scales, ratios) -2 ln of it, and the noise's variance."""
    costs, noises = np.zeros((2, len(_SCALES), len(_RATIOS)))
    for values, _, sizes, vectors in parts:
        variances = sizes.clip(0)[:, None] + _RATIOS[:, None]
        size = np.mean((values @ vectors)[:, None] ** 2 / variances, axis=2) + 1e-200
        costs += len(values) * np.log(size) + np.log(variances).sum(axis=2)
        noises += size * _RATIOS / len(parts)
    return costs, noises


def _misses(parts: list[_Part]) -> tuple[float, float]:
    costs, noises = _likelihood(parts)
    scale, ratio = np.unravel_index(np.argmin(costs), costs.shape)
    misses = []
    for values, kernels, _, _ in parts:
        kernel, quarter = kernels[scale], 4 * np.arange(len(values)) // len(values)
        for hidden in (quarter == k for k in (1, 2, 3)):
            known = kernel[np.ix_(~hidden, ~hidden)] + _RATIOS[ratio] * np.eye(np.sum(~hidden))
            misses.append(
                values[hidden] - kernel[np.ix_(hidden, ~hidden)] @ np.linalg.solve(known, values[~hidden])
            )
    # Few samples cannot rule out more noise than the likeliest, so give the most that they allow.
    chance = 1 + 2.5 * np.sqrt(2 / sum(len(values) for values, *_ in parts))
    return float(np.mean(np.concatenate(misses) ** 2)), float(chance * noises[costs < costs.min() + 4].max())
