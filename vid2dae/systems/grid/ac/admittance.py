"""All nodes' currents fitted at once, I = Y V, with a symmetric Y and noise in both V and I.

This is total least squares: χ² is the distance of the data from the nearest phasors that obey the network.
Its gradient and Gauss-Newton curvature are those of a regression on these corrected phasors.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg

from vid2dae.engine.errors import inflation_of
from vid2dae.engine.fit import inverse
from vid2dae.engine.regression import widened
from vid2dae.engine.solver import ITERATIONS
from vid2dae.series import Array, Mask
from vid2dae.systems.grid.ac.snapshots import Phasor, Signal
from vid2dae.systems.grid.joint import RIDGE, Flow
from vid2dae.systems.grid.odds import SETTLED

# Lines that pass a passive node by can take over any share of its own, down to none. But a bus is joined
# about as firmly as others: this prior costs so much χ² for each time that the usual bus is stiffer.
_THROUGH = 2.0
# The error of an instrument transformer's class, as a share of a reading or in radians. Such an error, or a
# tap, also makes a shunt conductance of about this share of a node's admittance.
_CALIBRATION = 0.005


class Terms:
    """Flows as columns of a regression. Each is a conductance (`loss`) or an inductive susceptance.

    With `i == j` it is a shunt. With `j == i + count` it is the error in the gain of node i's meter.
    """

    def __init__(self, flows: Sequence[Flow], count: int) -> None:
        self.flows = flows
        self.i, self.j, loss = np.array(flows, np.intp).reshape(-1, 3).T
        self.unit, self.is_gain = np.where(loss, 1, -1j), self.j >= count
        self.between = (self.i != self.j) & ~self.is_gain
        self.is_leak = (self.i == self.j) & (self.unit == 1)
        self.far = np.where(self.between, self.j, count)  # the last row stands for the ground
        incidence = np.zeros((len(self.i), count + 1))
        incidence[np.arange(len(self.i)), self.far] = -1
        incidence[np.arange(len(self.i)), self.i] = 1
        self.incidence = incidence[:, :-1]

    def across(self, voltage: Phasor, current: Phasor) -> Phasor:
        """(flows, components) the current that a unit of each flow sends out of node i."""
        near = np.where(self.is_gain[:, None], current[self.i], voltage[self.i])
        return self.unit[:, None] * (near - np.vstack([voltage, 0 * voltage[:1]])[self.far])


class Network:
    """Some flows at given values, and how well they explain the currents at the nodes that are `heeded`."""

    def __init__(self, signal: Signal, heeded: Mask, terms: Terms, values: Array) -> None:
        self.signal, self.heeded, self.terms, self.values = signal, heeded, terms, values
        self.flows, parts = terms.flows, terms.unit * values
        y = np.diag(np.append(signal.loads, 0))
        ends = np.array([[terms.i, terms.far, terms.i, terms.far], [terms.i, terms.far, terms.far, terms.i]])
        np.add.at(y, tuple(ends), np.outer([1, 1, -1, -1], parts * ~terms.is_gain))
        self.admittance = y[:-1, :-1]
        self.gain = 1 - (parts * terms.is_gain) @ terms.incidence
        y, gain = self.admittance, np.diag(self.gain)
        law = np.block([[-y.real, y.imag, gain.real, -gain.imag], [-y.imag, -y.real, gain.imag, gain.real]])
        self._law, self._response = law, signal.covariance @ law.T
        self.residual, equations = self._equations(law @ signal.data)
        noise = equations @ law @ self._response @ equations.T
        size = np.diag(noise) + RIDGE * np.diag(noise).mean() + 1e-200
        root, failed = linalg.lapack.dpotrf(noise + np.diag(RIDGE * size), lower=True, clean=True)
        whitening = linalg.lapack.dtrtri(root, lower=True)[0] @ equations
        self.precision = whitening.T @ whitening
        self.pull = self.precision @ self.residual
        self.belief = terms.is_gain + terms.is_leak / (np.abs(np.diag(y))[terms.i] ** 2).clip(1e-100)
        self.belief /= _CALIBRATION**2
        self.chi_square = float(
            np.sum((whitening @ self.residual) ** 2) + self.belief @ values**2 + 1e100 * bool(failed)
        )
        self.size = len(equations) * self.residual.shape[1]

    @classmethod
    def of(cls, signal: Signal, heeded: Mask, start: Mapping[Flow, float]) -> Self:
        flows = sorted(start)
        return cls(
            signal, heeded, Terms(flows, signal.count), np.array([start[flow] for flow in flows], float)
        )

    def having(self, flows: Mapping[Flow, float]) -> Self:
        return self.of(self.signal, self.heeded, flows)

    def balanced(self) -> Self:
        """With shunts that take up each steady miss of Q, which a fit would ease by stiffening the lines."""
        voltage = _complex(self.signal.data[: 2 * self.signal.count])
        miss = np.sum(_complex(self.residual) * voltage.conj(), axis=1) / np.sum(np.abs(voltage) ** 2, axis=1)
        is_shunt = (self.terms.i == self.terms.j) & ~self.terms.is_leak
        return type(self)(
            self.signal, self.heeded, self.terms, self.values - miss.imag[self.terms.i] * is_shunt
        )

    def by_flow(self) -> dict[Flow, float]:
        return dict(zip(self.flows, self.values.tolist(), strict=True))

    @cached_property
    def lines(self) -> frozenset[Flow]:
        return frozenset(flow for flow in self.flows if flow.is_line and flow.j < self.signal.count)

    @cached_property
    def open_pairs(self) -> Mask:
        """(nodes, nodes) the pairs between which a line would show in these equations."""
        return np.logical_or.outer(self.heeded, self.heeded)

    @property
    def freedom(self) -> int:
        """Values, less the flows that no prior holds."""
        return max(self.size - int(np.sum(self.belief == 0)), 1)

    @property
    def scatter(self) -> float:
        """The factor on the noise's variance that the residual calls for."""
        return max(self.chi_square / max(self.size - len(self.flows), self.size / 2), 1.0)

    @property
    def misfit(self) -> Array:
        """(nodes,) the mean square residual of each balance over its noise, given the others."""
        squares, weights = np.mean(self.pull**2, axis=1), np.diag(self.precision)
        return squares.reshape(2, -1).sum(axis=0) / weights.reshape(2, -1).sum(axis=0).clip(1e-300)

    @cached_property
    def inflation(self) -> float:
        """Windows for each independent one."""
        return inflation_of(
            (self._heeding @ self._law @ self.signal.means).T * np.diag(self.precision).clip(1e-300) ** -0.5
        )

    def covariance(self, inflation: float) -> Array:
        """Of the values, with errors that linger in time allowed for."""
        bread, design = inverse(self.gram), self.terms.across(*self._corrected).conj()
        pulls = [
            np.sum(design * (self.terms.incidence @ _complex(self._heeding @ self._law @ part)), axis=1).real
            for part in self.signal.parts
        ]
        return widened(bread * self.scatter, (pulls - np.mean(pulls, axis=0)) @ bread, inflation)

    @cached_property
    def slackness(self) -> Array:
        """(passive nodes,) the price of each one's being joined as weakly as it is."""
        totals = np.abs(self.values) @ self._touches
        return _THROUGH * np.median(totals) / (totals[self._passive] + RIDGE * totals.max() + 1e-100)

    def fitted(self, signed: bool = True) -> Self:
        """At the best values. If `signed`, no line has a negative conductance or is a capacitor."""
        fit, damping, low = self, RIDGE, np.where(self.terms.between & signed, 0.0, -np.inf)
        touches = self._touches[:, self._passive]
        for _ in range(ITERATIONS):
            totals, prices = np.abs(fit.values) @ touches, fit.scatter * fit.slackness * signed
            shares = touches / np.where(totals > 0, totals, np.inf)
            gram, gradient = fit.gram + (shares * prices) @ shares.T / 2, fit.gradient + shares @ prices / 2
            step = bounded_step(gram + np.diag(damping * np.diag(gram)), gradient, low - fit.values)
            if not 2 * step @ gradient - step @ gram @ step > SETTLED * fit.scatter:
                break
            for part in (1.0, 0.4, 0.1):
                moved = type(self)(
                    self.signal, self.heeded, self.terms, np.maximum(fit.values + part * step, low)
                )
                eased = prices @ (1 - 1 / (1 + part * step @ shares).clip(RIDGE))
                if (gained := fit.chi_square - moved.chi_square + eased) > 0:
                    break
            else:
                damping = max(damping, RIDGE) * 1e3
                continue
            fit, damping = moved, damping / 10 if part == 1 else damping
            if gained < SETTLED * fit.scatter:
                break
        return fit

    @cached_property
    def gram(self) -> Array:
        return self.products(self.terms, self.terms) + np.diag(self.belief)

    @cached_property
    def gradient(self) -> Array:
        """Half the fall of χ² for a unit of each flow."""
        return self.pulls(self.terms) - self.belief * self.values

    def pulls(self, terms: Terms) -> Array:
        design, pull = terms.across(*self._corrected), terms.incidence @ _complex(self.pull)
        return np.sum(design.conj() * pull, axis=1).real

    def products(self, left: Terms, right: Terms) -> Array:
        """The weighted Gram matrix of two sets of terms."""
        first, second = left.across(*self._corrected), right.across(*self._corrected)
        gram = np.zeros((len(first), len(second)))
        for a, one in enumerate((first.real.copy(), first.imag.copy())):
            for b, other in enumerate((second.real.copy(), second.imag.copy())):
                reach = self._blocks[a, b][left.i] - self._blocks[a, b][left.far]
                gram += (reach[:, :-1] @ right.incidence.T) * (one @ other.T)
        return gram

    def squares(self, terms: Terms) -> Array:
        """The diagonal of the terms' `products` with themselves."""
        design, i, j, blocks = terms.across(*self._corrected), terms.i, terms.far, self._blocks
        parts = np.array([design.real, design.imag])
        reach = blocks[..., i, i] + blocks[..., j, j] - blocks[..., i, j] - blocks[..., j, i]
        return np.einsum("abm,amk,bmk->m", reach, parts, parts)

    def _equations(self, residual: Array) -> tuple[Array, Array]:
        """The residual, and the combinations of its rows that should be zero."""
        return residual, np.eye(len(residual))[np.tile(self.heeded, 2)]

    @cached_property
    def _blocks(self) -> Array:
        """(2, 2, nodes + 1, nodes + 1) the precision by real and imaginary parts; the ground has none."""
        count = self.signal.count
        blocks = np.zeros((2, 2, count + 1, count + 1))
        blocks[..., :-1, :-1] = self.precision.reshape(2, count, 2, count).swapaxes(1, 2)
        return blocks

    @cached_property
    def _corrected(self) -> list[Phasor]:
        """The voltages and currents, (nodes, components), without the noise that the network reveals."""
        return [_complex(part) for part in np.split(self.signal.data - self._response @ self.pull, 2)]

    @property
    def _heeding(self) -> Array:
        """The precision of the balances that are linear in the data."""
        rows = np.tile(self.heeded, 2)
        return self.precision * np.outer(rows, rows)

    @property
    def _passive(self) -> Mask:
        return self.signal.passive & self.heeded

    @property
    def _touches(self) -> Array:
        """(flows, nodes) one where a line's susceptance ends."""
        return np.abs(self.terms.incidence) * (self.terms.between & (self.terms.unit != 1))[:, None]


class Sourced(Network):
    """A network with an unmetered machine at each node that is not heeded.

    A constant voltage behind a reactance is a shunt, and a current of constant size. That size gives the
    node one real equation in place of its two, which shows the lines between two such nodes.
    """

    @cached_property
    def open_pairs(self) -> Mask:
        return np.logical_and.outer(~self.heeded, ~self.heeded)

    def pulls(self, terms: Terms) -> Array:
        return np.einsum("mrk,rk->m", self._design(terms), self.pull)

    def products(self, left: Terms, right: Terms) -> Array:
        return np.tensordot(self._design(left), self.precision @ self._design(right), ((1, 2), (1, 2)))

    def squares(self, terms: Terms) -> Array:
        design = self._design(terms)
        return np.sum(design * (self.precision @ design), axis=(1, 2))

    def _equations(self, residual: Array) -> tuple[Array, Array]:
        signal, hidden = self.signal, np.flatnonzero(~self.heeded)
        source = signal.voltage @ self.admittance[hidden].T - signal.current[:, hidden]
        self._turn = np.exp(-1j * np.angle(source))
        self._usual = np.exp(-1j * np.angle(self._turn.sum(axis=0)))
        steady = signal.weights.sum(axis=1)
        self._varying = signal.weights - np.outer(steady, steady @ signal.weights) / (steady @ steady)
        along = np.eye(signal.count)[hidden] * self._usual[:, None]
        radial = np.hstack([along.real, along.imag])
        known = residual * np.tile(self.heeded, 2)[:, None]
        equations = np.vstack([super()._equations(residual)[1], radial])
        return known - radial.T @ (self._varying @ np.abs(source)).T, equations

    @cached_property
    def _turned(self) -> list[Phasor]:
        """For each machine, the corrected voltages in the frame of its current."""
        change = self._corrected[0] - _complex(self.signal.data[: 2 * self.signal.count])
        return [
            (self._varying @ (turn[:, None] * self.signal.voltage)).T + change / usual
            for turn, usual in zip(self._turn.T, self._usual, strict=True)
        ]

    def _design(self, terms: Terms) -> Array:
        """(flows, 2 nodes, components)"""
        design = terms.incidence[:, :, None] * terms.across(*self._corrected)[:, None]
        for i, usual, voltage in zip(np.flatnonzero(~self.heeded), self._usual, self._turned, strict=True):
            design[:, i] = terms.incidence[:, i, None] * terms.across(voltage, voltage).real * usual
        return np.concatenate([design.real, design.imag], axis=1)


def _complex(rows: Array) -> Phasor:
    return rows[: len(rows) // 2] + 1j * rows[len(rows) // 2 :]


def bounded_step(gram: Array, gradient: Array, low: Array) -> Array:
    """The least-squares step that keeps above `low`, by block principal pivoting (Júdice and Pires, 1994)."""
    scale = np.sqrt(np.diag(gram).clip(1e-200))
    gram, gradient, low = gram / np.outer(scale, scale), gradient / scale, low * scale
    gram[np.diag_indices(len(gram))] += RIDGE
    held = (low >= 0) & (gradient <= 0)
    for round_ in range(len(low) + 1):
        step, free = np.where(held, low, 0.0), np.flatnonzero(~held)
        step[free] = linalg.lapack.dposv(gram.take(free, 0).take(free, 1), (gradient - gram @ step)[free])[1]
        # Pivoting can cycle, so after a few rounds no bound is let go.
        wrong = (step < low) | (held & (gradient > gram @ step) & (round_ < 5))
        if not wrong.any():
            break
        held ^= wrong
    return np.maximum(step, low) / scale
