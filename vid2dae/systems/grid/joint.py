"""All power balances fitted at once, so that the two ends of a line share its strength.

Noise in one phase enters several balances. Weighting by that joint covariance cancels it, which shows a
weak line beside a strong one. This is the errors-in-variables fit of Britt and Luecke (1973) on window
means, with the sandwich covariance for noisy regressors.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, sparse

from vid2dae.engine.errors import inflation_of
from vid2dae.engine.regression import stretches, widened
from vid2dae.engine.solver import ITERATIONS
from vid2dae.series import Array, Mask, TimeSeries
from vid2dae.sodas.windows import Windows
from vid2dae.systems.grid.odds import SETTLED, SLACK, price

# The least share of a direction's variation that is taken for signal: for a step, and for an error bar.
_STEP_SIGNAL, _LEAST_SIGNAL = 0.2, 0.01
# A line this stiff, against the largest power and the phase noise, never shows an angle. It bounds a fit that
# would otherwise run off to infinity.
_STIFFEST = 10.0
_UNHEEDED = 1e4  # a variance this many times the largest power's square
_STEP_SHARES = (1.0, 0.3, 0.1, 0.02, 0.0)  # tried in turn; the last goes back
_LEEWAY = 2.0  # in chi-square: the steps solve an unbiased equation, whose root is not quite the minimum
RIDGE = 1e-10  # relative; keeps the noise's covariance invertible


class Flow(NamedTuple):
    """One unknown: how much of `sin(φ_i - φ_j)` each end sends, or of `-cos(φ_i - φ_j)` for a `loss`.

    `i <= j` are positions among the nodes. With `i == j` it is half a constant: in P for a loss, else in Q.
    """

    i: int
    j: int
    loss: bool = False

    @property
    def is_line(self) -> bool:
        return self.i != self.j and not self.loss


class Balances:
    """The window means of a grid's phases and powers: P at each node, then Q if it is `reactive`."""

    def __init__(self, series: TimeSeries, noise: Array, nodes: Sequence[int], reactive: bool) -> None:
        self.count, self.reactive = len(nodes), reactive
        self.windows = windows = Windows.of(series, noise, {}, np.isfinite(series.values))
        names = [f"{kind}_{node}" for kind in ("phi", "P", "Q")[: 2 + reactive] for node in nodes]
        means = np.column_stack([windows.mean(windows.values[name]) for name in names])
        variances = np.column_stack([windows.noise[name][windows.starts] ** 2 for name in names])
        usual = np.average(variances, axis=0, weights=windows.sizes)
        self.phase, self.power = np.hsplit(means, [self.count])
        self.phase_variance, self.power_variance = np.split(usual, [self.count])
        # How many samples of the usual noise each window is worth.
        self.worth = windows.sizes / np.mean(variances / usual, axis=1)
        self.price = price(self.count, self.power.size)
        self.strongest = _STIFFEST * np.abs(self.power).max() / np.sqrt(self.phase_variance.mean())
        # Noise shrinks the mean of a phasor; this undoes that.
        self._phasors = [
            np.exp(1j * windows.values[name] + windows.noise[name].clip(max=1) ** 2 / 2)
            for name in names[: self.count]
        ]
        self._means: dict[tuple[int, int], NDArray[np.complex128]] = {}

    def without(self, nodes: Mask) -> Balances:
        """The same data with no weight on the powers at these nodes."""
        other, rows = copy(self), np.tile(nodes, 1 + self.reactive)
        other.power_variance = np.where(rows, _UNHEEDED * np.abs(self.power).max() ** 2, self.power_variance)
        return other

    def phasor(self, i: int, j: int) -> NDArray[np.complex128]:
        """Each window's mean of `exp(i (φ_i - φ_j))`."""
        if (i, j) not in self._means:
            product = self._phasors[i] * self._phasors[j].conj() if i != j else np.ones(self.windows.rows)
            self._means[i, j] = self.windows.mean(product.real) + 1j * self.windows.mean(product.imag)
        return self._means[i, j]


class _Design:
    """Some flows' place in the balances. For P, then Q: a sign by balance, a value and a slope by window."""

    def __init__(self, data: Balances, flows: Sequence[Flow], phasors: NDArray[np.complex128]) -> None:
        i, j, loss = np.array(flows, np.intp).reshape(-1, 3).T
        turned = phasors * np.where(loss, -1j, 1)
        far = np.where(loss, 1.0, -1.0)

        def incidence(rows: int, offset: int, sign: Array | float) -> sparse.csr_array:
            entries = np.concatenate([np.ones(len(i)), sign * np.ones(len(i))])
            places = np.tile(np.arange(len(i)), 2), np.concatenate([i, j]) + offset
            return sparse.csr_array((entries, places), (len(i), rows))

        rows, sine, cosine = data.power.shape[1], turned.imag.copy(), turned.real.copy()
        self.difference = incidence(data.count, 0, -1.0)
        self.blocks = [(incidence(rows, 0, far), sine, cosine)]
        if data.reactive:
            self.blocks.append((incidence(rows, data.count, -far), -cosine, sine))


@dataclass(frozen=True)
class Trial:
    """What adding each of some candidate lines, alone, would do to a fit."""

    strength: Array  # (candidates,)
    stderr: Array
    score: Array  # the candidate's strength in standard errors, if it is truly absent
    survival: Array  # (flows, candidates) each flow's value in standard errors, beside that candidate


class Fit:
    """The best `values` of some flows, from the guesses in `start`."""

    def __init__(self, data: Balances, start: Mapping[Flow, float], steps: int = ITERATIONS) -> None:
        self.data, self.flows = data, sorted(start)
        self.values = np.array([start[flow] for flow in self.flows], float)
        means = np.array([data.phasor(flow.i, flow.j) for flow in self.flows]).reshape(-1, len(data.worth))
        self._measured = _Design(data, self.flows, means.T)
        self._weigh()
        self._linearise()
        for _ in range(steps):
            pull = self._axes.T @ self._gradient(self._design)
            step = self._axes @ (pull / self._shares.clip(_STEP_SIGNAL))
            if pull @ pull < SETTLED * self.scatter or not self._advance(step):
                break
            self._linearise()

    @cached_property
    def covariance(self) -> Array:
        root = self._axes / self._shares.clip(_LEAST_SIGNAL)
        return self.scatter * root @ root.T

    @cached_property
    def inflation(self) -> float:
        """Windows for each independent one."""
        return inflation_of(self._pull * np.sqrt(self._weights[:, None] / np.diag(self._precision)))

    @cached_property
    def widened(self) -> Array:
        """The covariance with errors that linger in time allowed for."""
        pulls = np.add.reduceat(self._pulls(self._design), stretches(len(self._weights)))
        return widened(self.covariance, pulls @ self._inverse, self.inflation)

    @property
    def stderr(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    @property
    def scatter(self) -> float:
        """The factor on the noise's variance that error bars use."""
        return max(self._excess, 1.0)

    @property
    def chi_square(self) -> float:
        return float(self.data.worth @ np.sum(self.residual * self._pull, axis=1))

    @property
    def misfit(self) -> Array:
        """Each balance's mean square residual over its noise: alone, or given the others if that is more."""
        alone = self._weights @ self.residual**2 / self._noise_diagonal
        jointly = self._weights @ self._pull**2 / np.diag(self._precision)
        return np.maximum(alone, jointly) / len(self._weights)

    def by_flow(self) -> dict[Flow, float]:
        return dict(zip(self.flows, self.values.tolist(), strict=True))

    def pair_scores(self) -> Array:
        """(nodes, nodes) a rough score of a new line between each pair, without building their terms."""
        count, phasor = self.data.count, np.exp(1j * self._phase)
        pull = self._pull[:, :count] * self._weights[:, None]
        sent = ((pull * phasor).T @ phasor.conj()).imag
        squares = (self._weights.sum() - ((phasor.T**2 * self._weights) @ phasor.conj() ** 2).real) / 2
        precision = self._precision[:count, :count]
        reach = np.add.outer(np.diag(precision), np.diag(precision)) - 2 * precision
        return (sent + sent.T) / np.sqrt(np.maximum(reach * squares, np.finfo(float).tiny))

    def relaxed(self, candidates: Sequence[Flow]) -> dict[Flow, float]:
        """One step of least squares on the flows and all candidates at once, with no line below zero."""
        flows = [*self.flows, *candidates]
        design = self._cleaned(flows)
        scale, sizes, axes = _principal(self._grams(design, design)[1])
        root = axes.T * sizes[:, None]
        now = np.pad(self.values, (0, len(candidates))) * scale
        target = root @ now + axes.T @ (self._gradient(design) / scale) / sizes
        signed = [k for k, flow in enumerate(flows) if not flow.is_line]
        try:
            solution = optimize.nnls(np.hstack([root, -root[:, signed]]), target)[0]
        except RuntimeError:  # out of iterations
            solution = np.pad(now, (0, len(signed)))
        values = solution[: len(flows)]
        values[signed] -= solution[len(flows) :]
        pairs = zip(flows, values / scale, strict=True)
        return {flow: value for flow, value in pairs if value > 0 or not flow.is_line}

    def trial(self, candidates: Sequence[Flow]) -> Trial:
        new = self._cleaned(candidates)
        signal, gram = self._grams(self._design, new)
        own_signal, own_gram = map(np.diag, self._grams(new, new))
        inverse = self._inverse
        taken = inverse @ signal  # what each flow gives up for a unit of each candidate
        leak = gram - self._gram @ taken
        variance = (own_gram - np.sum(taken * (gram + leak), axis=0)).clip(RIDGE * own_gram + 1e-150)
        information = (own_signal - np.sum(taken * signal, axis=0)).clip(_LEAST_SIGNAL * variance)
        gradient = self._gradient(new) - self._gradient(self._design) @ taken
        strength, stderr = gradient / information, np.sqrt(self.scatter * variance) / information
        shared = self.scatter * (inverse @ leak) / information
        spread = np.diag(self.covariance)[:, None] - 2 * taken * shared + (taken * stderr) ** 2
        survival = (self.values[:, None] - taken * strength) / np.sqrt(spread.clip(1e-300))
        return Trial(strength, stderr, strength / stderr, survival)

    @cached_property
    def _inverse(self) -> Array:
        return (self._axes / self._shares.clip(_LEAST_SIGNAL)) @ self._axes.T

    def _advance(self, step: Array) -> bool:
        """Take as much of a step as lowers the misfit; False if none of it does."""
        values, weights, bound = self.values, self._weights, self.data.strongest
        before = weights @ np.sum(self.residual * self._pull, axis=1)
        for share in _STEP_SHARES:
            self.values = np.clip(values + share * step, -bound, bound)
            self._weigh()
            if weights @ np.sum(self.residual * self._pull, axis=1) < before + share * _LEEWAY:
                return share > 0
        return False

    def _linearise(self) -> None:
        """Find the directions in which the values are independent, and each one's share of signal."""
        self._design = self._cleaned(self.flows)
        signal, self._gram = self._grams(self._design, self._design)
        scale, sizes, axes = _principal(self._gram)
        whitening = axes / sizes / scale[:, None]
        self._shares, turn = np.linalg.eigh(whitening.T @ signal @ whitening)
        self._axes = whitening @ turn

    def _weigh(self) -> None:
        """The residuals at the present values, their covariance, and the phases that best explain them."""
        data, blocks, difference = self.data, self._measured.blocks, self._measured.difference
        self.residual = data.power - sum((value * self.values) @ signs for signs, value, _ in blocks)
        usual = [np.average(slope, axis=0, weights=data.worth) for _, _, slope in blocks]
        parts = [signs.T * (self.values * mean) for (signs, _, _), mean in zip(blocks, usual, strict=True)]
        stiffness = sum(parts[1:], parts[0]) @ difference
        response = (stiffness * data.phase_variance).tocsr()
        noise = (response @ stiffness.T).toarray() + np.diag(data.power_variance)
        self._noise_diagonal = np.diag(noise) * (1 + RIDGE)
        np.fill_diagonal(noise, self._noise_diagonal)
        self._precision = np.linalg.inv(noise)
        # Where a line's angle is far from its usual one, noise enters in a way that the weights miss.
        excess = sum(
            (self.values * (slope - mean)) ** 2 * signs.multiply(signs @ self._precision).sum(axis=1)
            for (signs, _, slope), mean in zip(blocks, usual, strict=True)
        ) * (abs(difference) @ data.phase_variance)
        unusual = excess.max(axis=1, initial=0)
        self._weights = data.worth / (1 + (unusual - np.median(unusual)).clip(0))
        self._pull = self.residual @ self._precision
        self._doubt = np.diag(data.phase_variance) - response.T @ self._precision @ response
        freedom = max(self.residual.size - len(self.flows), 1)
        self._excess = float(self._weights @ np.sum(self.residual * self._pull, axis=1)) / freedom
        # A residual far above the noise is the model's error, and says little of the phases' noise.
        self._phase = data.phase + self._pull @ response * min(1, SLACK / self.scatter)

    def _cleaned(self, flows: Sequence[Flow]) -> _Design:
        """The flows at the corrected phases, whose remaining noise is independent of the residuals."""
        i, j, _ = np.array(flows, np.intp).reshape(-1, 3).T
        phasor = np.exp(1j * self._phase)
        return _Design(self.data, flows, phasor[:, i] * phasor[:, j].conj())

    def _gradient(self, design: _Design) -> Array:
        return self._pulls(design).sum(axis=0)

    def _pulls(self, design: _Design) -> Array:
        """(windows, flows) half the fall of χ² for a unit of each flow."""
        return self._weights[:, None] * sum(
            value * (signs @ self._pull.T).T for signs, value, _ in design.blocks
        )

    def _grams(self, left: _Design, right: _Design) -> tuple[Array, Array]:
        """The weighted Gram matrix of two designs without, and with, the part that is noise."""
        share = self._weights / self.data.worth
        doubt = left.difference @ (right.difference @ self._doubt).T * min(self._excess, 1.0)
        gram, noise = np.zeros((2, *doubt.shape))
        for signs, value, slope in left.blocks:
            for other_signs, other_value, other_slope in right.blocks:
                reach = signs @ (other_signs @ self._precision).T
                gram += reach * (value.T @ (other_value * self._weights[:, None]))
                noise += reach * doubt * np.outer(share @ slope, share @ other_slope) / share.sum()
        return gram - noise, gram


def _principal(gram: Array) -> tuple[Array, Array, Array]:
    """Each column's size, and the sizes and directions of the scaled columns' principal components."""
    scale = np.sqrt(np.abs(np.diag(gram))).clip(np.finfo(float).tiny ** 0.25)
    squares, axes = np.linalg.eigh(gram / np.outer(scale, scale))
    return scale, np.sqrt(squares.clip(RIDGE)), axes
