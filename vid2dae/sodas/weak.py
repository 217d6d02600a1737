"""Windows that turn a differential equation into integrals of the samples (the weak form).

Each window averages against a bump. Its weights for a derivative give exactly the same average of
that derivative for any polynomial up to `EXACT_DEGREE`, on the actual sample times. With even steps
they are the usual integration by parts (Messenger and Bortz, 2021); dropped frames, uneven steps and
the ends of a run need no special case.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from vid2dae.series import Array, Indices, Mask

EXACT_DEGREE = 8  # covers the derivatives of the bump (1 - s²)⁴
OVERLAP = 4  # windows that cover each sample; more adds no information
NARROWEST = 5
_LOCAL_DEGREE = 6
# A window is as wide as a quartic can follow to this share of the motion: about one oscillation.
_QUARTIC_MISS = 0.05
_WIDEST = 400  # samples; bounds the cost on heavily oversampled data


@dataclass(frozen=True)
class Windows:
    """K windows over n samples, in time order."""

    average: sparse.csr_array  # (K, n), each row summing to one
    derivative: sparse.csr_array  # (K, n), the same average of a derivative
    roughness: Array  # (K,) variance of the signal that the window's polynomial cannot follow
    first: Indices  # (K,) first and last row of each window
    last: Indices

    def __len__(self) -> int:
        return len(self.first)


def stretches(t: Array, run: Indices, usable: Mask, width: int) -> list[Indices]:
    """The usable rows, split between runs and at gaps too long for a window of `width` to bridge."""
    rows = np.flatnonzero(usable)
    if len(rows) < 2:
        return []
    step = np.where(np.diff(run[rows]) == 0, np.diff(t[rows]), np.inf)
    padded = np.r_[np.inf, step, np.inf]
    usual = np.minimum(padded[:-2], padded[2:])
    usual = np.maximum(usual, np.median(step))
    broken = np.isinf(step) | (step > max(3.5, width / 4) * usual)
    return np.split(rows, np.flatnonzero(broken) + 1)


def natural_width(t: Array, run: Indices, signal: Array, noise: Array, order: int) -> int:
    """The most samples over which `signal` still looks like a quartic, beyond its noise."""
    parts = stretches(t, run, np.isfinite(signal), 20)
    lengths = np.array([len(rows) for rows in parts] or [0])
    typical = np.sum(lengths**2) / max(np.sum(lengths), 1)
    misses, width = {NARROWEST: np.inf}, 7
    while width <= min(typical / 3, _WIDEST):
        rows = np.vstack([_tile(part, width, width // 2) for part in parts if len(part) >= width])
        rows = rows[:: len(rows) * width // 40_000 + 1]
        basis = np.linalg.qr(legendre.legvander(_local_time(t[rows]), 4))[0]
        centred = signal[rows] - signal[rows].mean(axis=1, keepdims=True)
        power = np.einsum("kmp,km->kp", basis, centred) ** 2
        total = np.sum(centred**2)
        miss = total - power.sum() - 1.2 * (width - 5) * np.mean(noise[rows] ** 2, axis=1).sum()
        motion = total - power[:, :order].sum()
        misses[width] = np.sqrt(max(miss, 0) / motion) if motion > 0 else 0.0
        width = int(width * 1.3) + 1
    enough = max(_QUARTIC_MISS, 1.3 * min(misses.values()))
    return max(width for width, miss in misses.items() if miss <= enough)


def windows(t: Array, run: Indices, signal: Array, order: int, width: int, overlap: int = OVERLAP) -> Windows:
    """Windows of `width` samples for the `order`-th derivative, over the rows where `signal` is known."""
    stride = max(1, round(width / overlap))
    blocks = [
        _weights(t, signal, rows, centres, order)
        for rows, centres in _placements(stretches(t, run, np.isfinite(signal), width), width, stride, order)
    ]
    if not blocks:
        empty, nowhere = sparse.csr_array((0, len(t))), np.zeros(0, np.intp)
        return Windows(empty, empty, np.zeros(0), nowhere, nowhere)
    return Windows(
        sparse.vstack([block.average for block in blocks], format="csr"),
        sparse.vstack([block.derivative for block in blocks], format="csr"),
        np.concatenate([block.roughness for block in blocks]),
        np.concatenate([block.first for block in blocks]),
        np.concatenate([block.last for block in blocks]),
    )


def rates(t: Array, run: Indices, signal: Array, noise: Array, widest: int) -> Array:
    """(2, n): the velocity and acceleration at each known sample, from a polynomial fitted round it.

    The fit widens, up to `widest` samples, wherever it still follows the signal to within its noise.
    """
    width = min(9, max(widest, 7) | 1)
    best = local_derivatives(t, run, signal, width)[1:]
    while (width := 2 * width - 1) <= min(1.3 * widest, _WIDEST // 4):
        _, *wider, miss = _local_fit(t, run, signal, width, _LOCAL_DEGREE)
        best = np.where(miss <= 1.5 * noise, wider, best)
    return best


def local_derivatives(
    t: Array, run: Indices, signal: Array, width: int, degree: int = _LOCAL_DEGREE
) -> Array:
    """(3, n): the value, velocity and acceleration of a polynomial fitted round each known sample."""
    return _local_fit(t, run, signal, width, degree)[:3]


def _local_fit(t: Array, run: Indices, signal: Array, width: int, highest: int) -> Array:
    """`local_derivatives`, with the fit's RMS residual as a fourth row."""
    result = np.full((4, len(t)), np.nan)
    for part in stretches(t, run, np.isfinite(signal), 2 * width):
        size = min(width, len(part))
        if size < 3:
            continue
        degree = min(highest, max(size - 2, 2))
        for chunk in np.array_split(np.arange(len(part)), len(part) * size // 50_000 + 1):
            rows = part[np.clip(chunk - size // 2, 0, len(part) - size)[:, None] + np.arange(size)]
            lag = t[rows] - t[part[chunk], None]
            span = np.abs(lag).max(axis=1)
            powers = np.ascontiguousarray(np.polynomial.polynomial.polyvander(lag / span[:, None], degree))
            rise = (signal[rows] - signal[part[chunk], None])[..., None]
            taylor = np.linalg.solve(powers.mT @ powers + 1e-13 * np.eye(degree + 1), powers.mT @ rise)
            miss = np.linalg.norm((rise - powers @ taylor)[..., 0], axis=1) / np.sqrt(
                max(size - degree - 1, 1)
            )
            value = signal[part[chunk]] + taylor[:, 0, 0]
            result[:, part[chunk]] = value, taylor[:, 1, 0] / span, 2 * taylor[:, 2, 0] / span**2, miss
    return result


def _tile(part: Indices, width: int, stride: int) -> Indices:
    spare = len(part) - width
    starts = np.linspace(0, spare, -(-spare // stride) + 1).round().astype(np.intp)
    return part[starts[:, None] + np.arange(width)]


def _placements(parts: list[Indices], width: int, stride: int, order: int) -> Iterator[tuple[Indices, Array]]:
    """The rows of each stretch's windows, and where in each the bump is centred, from -1 to 1."""
    for part in parts:
        if len(part) < NARROWEST:
            continue
        rows = _tile(part, min(width, len(part)), stride)
        if order > 1:
            yield rows, np.zeros(len(rows))
        else:
            # Relaxing systems move most at the start of a run, so a bump also leans on each end.
            yield np.vstack([rows[:1], rows, rows[-1:]]), np.r_[-0.6, np.zeros(len(rows)), 0.6]


def _local_time(times: Array) -> Array:
    return 2 * (times - times[:, :1]) / (times[:, -1:] - times[:, :1]) - 1


def _weights(t: Array, signal: Array, rows: Indices, centres: Array, order: int) -> Windows:
    count, width = rows.shape
    degree = min(EXACT_DEGREE, width - 1, max(4, width // 2 + 1))
    s = _local_time(t[rows])
    bump = np.clip(1 - (s - centres[:, None]) ** 2, 0, None) ** 4 * np.gradient(s, axis=1) + 1e-12
    bump /= bump.sum(axis=1, keepdims=True)
    basis = legendre.legvander(s, degree)
    slopes = basis[..., : degree + 1 - order] @ legendre.legder(np.eye(degree + 1), order)
    orthonormal, triangle = np.linalg.qr(basis)
    wanted = np.einsum("km,kmp->kp", bump, slopes)
    weights = (orthonormal @ np.linalg.solve(triangle.mT, wanted[..., None]))[..., 0]
    weights *= (2 / (t[rows[:, -1:]] - t[rows[:, :1]])) ** order
    centred = (signal[rows] - signal[rows[:, :1]])[..., None]
    left = centred - orthonormal @ (orthonormal.mT @ centred)
    roughness = np.sum(left**2, axis=(1, 2)) / max(width - degree - 1, 1)

    def matrix(entries: Array) -> sparse.csr_array:
        return sparse.csr_array(
            (entries.ravel(), rows.ravel(), np.arange(count + 1) * width), (count, len(t))
        )

    return Windows(matrix(bump), matrix(weights), roughness, rows[:, 0], rows[:, -1])
