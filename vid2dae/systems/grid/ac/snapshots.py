"""Voltage and current phasors, and the few combinations of them that hold all of a record's signal.

I = Y V is linear, so it holds for any average of samples too. A grid that a dozen events have disturbed moves
in a few dozen directions, and the principal components along those stand for thousands of samples.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from vid2dae.engine.regression import stretches
from vid2dae.series import Array, Indices, Mask, TimeSeries
from vid2dae.sodas.windows import SIGNIFICANCE
from vid2dae.systems.grid.odds import SLACK, by_chance, price

Phasor: TypeAlias = NDArray[np.complex128]

KINDS = ("phi", "V", "P", "Q")
_WINDOW = 0.1  # seconds; rotors swing no faster than about 2 Hz, so such a mean loses no signal


def window_starts(series: TimeSeries) -> Indices:
    """The first row of each short window."""
    slot = np.floor((series.t - series.t[np.searchsorted(series.run, series.run)]) / _WINDOW + 1e-3)
    return np.flatnonzero((np.diff(slot, prepend=-1) != 0) | (np.diff(series.run, prepend=-1) != 0))


class Signal:
    """The principal components that stand above the noise, each with the noise of one sample.

    Attributes:
        voltage, current: (samples, nodes), in a frame that turns with the grid.
        passive: the nodes whose current is that of a load that never changes, or nothing at all. It is taken
            as exactly that, and left out of `current`. Otherwise lines could pass such a node by, and leave
            its voltage unexplained.
        loads: those loads' admittances.
        weights: (components, samples) what each component is made of.
        data: (4 nodes, components) Re V, Im V, Re I and Im I.
        covariance: (4 nodes, 4 nodes) of their noise.
        means: (4 nodes, windows) as `data`, but in the order of time.
        parts: (clusters, 4 nodes, components) the share of `data` that each cluster of time gives.
        price: what a line must gain.
    """

    def __init__(self, series: TimeSeries, noise: Array, nodes: Sequence[int]) -> None:
        """From complete rows of `phi_i`, `V_i`, `P_i` and `Q_i`."""
        self.count = count = len(nodes)
        columns = [[series.names.index(f"{kind}_{node}") for node in nodes] for kind in KINDS]
        phase, size, active, reactive = (series.values[:, j] for j in columns)
        turn = np.exp(1j * phase)
        turn *= np.exp(-1j * np.angle(turn.sum(axis=1, keepdims=True)))
        self.voltage, current = size * turn, (active - 1j * reactive) * turn / size

        first = window_starts(series)
        counts = np.diff(first, append=len(series))
        each = _noise(self.voltage[first], current[first], np.array([noise[first][:, j] for j in columns]))
        variances = np.einsum("knaa->kna", each)
        worth = 1 / np.mean(variances / np.average(variances, axis=0, weights=counts), axis=(1, 2))
        by_node = np.mean(each * worth[:, None, None, None], axis=0)
        shares = np.repeat(np.sqrt(worth / counts), counts)
        means = sparse.csr_array((shares, np.arange(len(series)), np.append(first, len(series))))

        self.passive, self.loads = _passive(means @ self.voltage, means @ current, by_node)
        self.current = current * ~self.passive
        measured = np.concatenate([np.ones(2 * count, bool), ~self.passive, ~self.passive])
        self.covariance = np.einsum("nab,nm->anbm", by_node, np.eye(count)).reshape(4 * count, -1)
        self.covariance *= np.outer(measured, measured)
        samples = np.hstack([self.voltage.real, self.voltage.imag, self.current.real, self.current.imag])
        root = np.linalg.cholesky(self.covariance[np.ix_(measured, measured)])
        self.means: Array = (means @ samples).T
        timing = _components(np.linalg.solve(root, self.means[measured]))
        self.weights: Array = timing @ means
        clusters = np.split(np.arange(len(first)), stretches(len(first))[1:])
        self.parts = np.array([self.means[:, own] @ timing[:, own].T for own in clusters])
        self.data: Array = self.parts.sum(axis=0)
        self.price = price(count, self.data.size // 2)


def _noise(voltage: Phasor, current: Phasor, levels: Array) -> Array:
    """(samples, nodes, 4, 4) the covariance of Re V, Im V, Re I and Im I, from the noise of the `KINDS`."""
    size, each = np.abs(voltage), 1 / voltage.conj()
    by_voltage = levels * [1j * voltage, voltage / size, 0 * voltage, 0 * voltage]
    by_current = levels * [1j * current, -current / size, each, -1j * each]
    parts = np.array([by_voltage.real, by_voltage.imag, by_current.real, by_current.imag])
    return np.einsum("amkn,bmkn->knab", parts, parts)


def _passive(voltage: Phasor, current: Phasor, noise: Array) -> tuple[Mask, Phasor]:
    count = voltage.shape[1]
    loads = -np.sum(current * voltage.conj(), axis=0) / np.sum(np.abs(voltage) ** 2, axis=0)
    mix = np.column_stack([loads, 1j * loads, np.ones(count), np.full(count, 1j)])
    variance = np.einsum("na,nab,nb->n", mix, noise, mix.conj()).real
    # A change too small for any one window still counts if it lasts, or if it goes with the voltages.
    change, turning = (
        current + loads * voltage,
        np.linalg.svd(np.hstack([voltage.real, voltage.imag]), False)[0],
    )
    # A source is never passive, however steady it seems.
    passive = loads.real * np.abs(voltage).mean(axis=0) > -SIGNIFICANCE * np.sqrt(variance)
    for part in (change, turning[:, :count].T @ change):
        passive &= np.mean(np.abs(part) ** 2, axis=0) < by_chance(len(part), count) * variance
    return passive, loads * passive


def _components(whitened: Array) -> Array:
    """(components, windows) the combinations of windows that are more than noise.

    Noise alone reaches the edge of Marchenko and Pastur. Near it a component is partly noise, and weighting
    it by its share of signal leaves the noise of one sample (Paul, 2007).
    """
    _, sizes, timing = np.linalg.svd(whitened, full_matrices=False)
    shape, power = len(whitened) / len(whitened.T), sizes**2 / len(whitened.T)
    kept = power > SLACK * (1 + np.sqrt(shape)) ** 2
    excess = power[kept] - 1 - shape
    signal = (excess + np.sqrt(excess**2 - 4 * shape)) / 2
    return timing[kept] * (signal / (1 + signal))[:, None]
