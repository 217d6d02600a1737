"""A record reduced to as few rows as still show its motion, on which first guesses are cheap to try."""

from dataclasses import replace

import numpy as np

from vid2dae.engine.samples import Samples
from vid2dae.series import Array, Indices

# Rows of the longest run that are kept at least.
_FEWEST = 30
# Straight lines between the means of blocks must follow the data to this share of their spread.
_FOLLOWS = 0.03


def sketched(samples: Samples) -> Samples:
    """The means of blocks of rows, as long as they can be. A run's first row stays, as its start does."""
    block, series = samples.longest // _FEWEST, samples.series
    table = np.column_stack([series.values, *samples.inputs.values()])
    allowed = (_FOLLOWS * np.nanstd(table, axis=0)) ** 2
    if block > 1:
        bends = np.diff(table, 2, axis=0)[samples.place[2:] > 1] ** 2
        allowed += 1.1 * np.nansum(bends, axis=0) / 6 / np.isfinite(bends).sum(axis=0).clip(1)
    while block > 1:
        firsts = np.flatnonzero((samples.place == 0) | ((samples.place - 1) % block == 0))
        counts = np.add.reduceat(np.isfinite(table) * 1.0, firsts)
        means = np.add.reduceat(np.nan_to_num(table), firsts) / np.where(counts > 0, counts, np.nan)
        t = np.add.reduceat(series.t, firsts) / np.diff(firsts, append=len(table))
        lines = resampled(t, series.run[firsts], means, series.t, series.run)
        if not np.any(np.nanmean((table - lines) ** 2, axis=0) > allowed):
            k, few = len(series.names), samples.rows(firsts)
            return replace(
                few,
                series=replace(few.series, t=t, values=means[:, :k]),
                noise=few.noise / np.sqrt(counts[:, :k].clip(1)),
                inputs=dict(zip(samples.inputs, means[:, k:].T, strict=True)),
            )
        block //= 2
    return samples


def resampled(t: Array, run: Indices, table: Array, new_t: Array, new_run: Indices) -> Array:
    """An (n, k) table at other times of the same runs, along straight lines and across its gaps."""
    result = np.empty((len(new_t), table.shape[1]))
    edges, new_edges = (np.searchsorted(labels, np.arange(new_run[-1] + 2)) for labels in (run, new_run))
    for j, column in enumerate(table.T):
        usual = np.nanmean(column) if np.isfinite(column).any() else 0.0
        for i in range(len(edges) - 1):
            old, new = slice(*edges[i : i + 2]), slice(*new_edges[i : i + 2])
            known = np.isfinite(column[old])
            result[new, j] = (
                np.interp(new_t[new], t[old][known], column[old][known]) if known.any() else usual
            )
    return result


def slopes(samples: Samples, table: Array) -> Array:
    """The rate of change of each column of an (n, k) table without gaps."""
    result = np.zeros(table.shape)
    for rows in (rows for rows in samples.series.runs() if rows.stop - rows.start > 1):
        result[rows] = np.gradient(table[rows], samples.series.t[rows], axis=0)
    return result


def peaks(samples: Samples, table: Array, count: int) -> list[float]:
    """The angular frequencies of the highest peaks in the spectra of the columns of the longest run."""
    rows = max(samples.series.runs(), key=lambda rows: rows.stop - rows.start)
    t, values = samples.series.t[rows] - samples.series.t[rows.start], table[rows]
    values = (values - values.mean(axis=0)) / values.std(axis=0).clip(1e-300)
    # Each sample goes to its place on a finer grid, so uneven times show waves that they do not resolve.
    fine = 8 * (len(t) - 1)
    grid = np.zeros((fine + 1, values.shape[1]))
    np.add.at(grid, np.rint(t / t[-1] * fine).astype(np.intp), values)
    power = np.sum(np.abs(np.fft.rfft(grid.T * np.hamming(fine + 1), 16 * fine)[:, : fine + 2]) ** 2, axis=0)
    tops = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
    tops = tops[np.argsort(-power[tops])[:count]] if len(tops) else np.array([16])
    return (2 * np.pi * tops / (16 * t[-1])).tolist()
