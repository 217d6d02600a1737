"""The one verdict: whether the winner has earned the status "ok", and if not, the true reason."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from vid2dae.engine import errors, formless
from vid2dae.engine.fit import Fit
from vid2dae.engine.rates import difference, doubt, share_of_rates, within_range
from vid2dae.engine.samples import Samples
from vid2dae.engine.score import CLOSE, Ranked, is_unbroken, price
from vid2dae.engine.smooth import smooth_misses, smooth_price
from vid2dae.engine.solver import simulated, solve
from vid2dae.expr.tree import Node
from vid2dae.series import Array, Mask

# A law must miss hidden data by this many times less than a smooth curve does,
_BETTER = 7.0
# or else by no more than this share of their spread. Both misses are those beyond the noise.
NEAR = 0.02
# A simulation or a prediction that misses by this share of the spread has lost the data.
LOST = 0.3
# Two laws are quite different if their rates differ by this share, over the range of the data.
DIFFERENT = 0.15
# A lab has no use for a figure with a larger relative error.
_ROUGHEST = 0.06
# The classic laws have no more constants than this in one equation.
_FEW_CONSTANTS = 3


class Fault(Enum):
    """The test that a law failed."""

    NO_FIT = "no simulation could be fitted to the data"
    NO_SIGNAL = "no equations explain more of the data than chance would"
    MISSES = "the best equations miss data that they were not fitted to by {miss} of their spread"
    CURVE_FIT = "the best equations have so many terms that they are no more than a curve through the data"
    RIVALLED = "quite different equations fit about as well"
    FORMLESS = "a smooth rate of no particular form fits about as well"
    VAGUE = "the data leave the rates uncertain by {miss}"

    def worded(self, miss: float) -> str:
        share = "over 100%" if not miss < 1 else f"{miss:.0%}" if miss > 0.095 else f"{miss:.1%}"
        return self.value.format(miss=share)


@dataclass(frozen=True, eq=False)
class Verdict:
    """The ranked fits, judged.

    Attributes:
        fault: None if the winner is "ok".
        miss: the size of the fault; otherwise the share of the spread by which hidden data are missed.
        covariance: of the winner's free parameters, covering its close rivals' values too.
        replay: the winner simulated freely from its start in each run, and again at each of `restarts`.
        held_out: (n, k) the data less their prediction from the others; NaN where none was made.
        formless: the variables whose equations do no better than a rate of no particular form.
    """

    ranking: Sequence[Ranked]
    fault: Fault | None
    miss: float
    covariance: Array
    replay: Fit
    restarts: Mask
    held_out: Array
    formless: tuple[str, ...] = ()

    @property
    def fit(self) -> Fit:
        return self.ranking[0].fit

    @property
    def predicts(self) -> bool:
        """Whether the equations predict the data, even if others might too."""
        return self.fault in (None, Fault.RIVALLED, Fault.FORMLESS, Fault.VAGUE)

    @property
    def is_hopeless(self) -> bool:
        """Whether the equations are not even worth showing. Those that fit only in pieces have less room."""
        if self.fault is Fault.MISSES and self.miss > (LOST if is_unbroken(self.fit) else LOST / 2):
            return not self.predicted
        return self.fault in (Fault.NO_FIT, Fault.NO_SIGNAL)

    @property
    def predicted(self) -> list[str]:
        """The columns whose hidden data are predicted closely, whatever the others' are."""
        is_near = (beyond_noise(self.fit, self.held_out) < NEAR) & (
            errors.scatter(self.fit) < LOST / 2 * self.fit.samples.spread
        )
        return np.compress(
            is_near & np.isfinite(self.held_out).any(axis=0), list(self.fit.system.observed)
        ).tolist()

    @property
    def reason(self) -> str:
        return self.fault.worded(self.miss) if self.fault else ""


def judge(ranking: Sequence[Ranked], near: float = NEAR, sought: Node | None = None) -> Verdict:
    """`near` is the miss that needs no further defence. Lower it where the samples were picked to fit.

    `sought` is the figure that the experiment is for, if that is known, in terms of the parameters.
    """
    fit = ranking[0].fit
    with np.errstate(all="ignore"):
        nothing = np.full(fit.residual.shape, np.nan)
        verdict = Verdict(
            ranking, Fault.NO_FIT, np.inf, _covering(ranking), fit, fit.samples.place == 0, nothing
        )
        if not np.isfinite(fit.linear.chi_square):
            return verdict
        if not _explains(fit):
            return replace(verdict, fault=Fault.NO_SIGNAL)
        predicts, miss, held_out = _cross_validated(fit, near)
        replay, restarts = _replayed(fit)
        verdict = replace(verdict, miss=miss, held_out=held_out, replay=replay, restarts=restarts)
        if not predicts:
            return replace(verdict, fault=Fault.MISSES)
        if price(fit) > _price_of_levels(fit) + smooth_price(fit.samples, errors.scatter(fit)):
            return replace(verdict, fault=Fault.CURVE_FIT)
        if any(rival.behind < CLOSE and _is_other_law(fit, rival.fit, sought) for rival in ranking[1:]):
            return replace(verdict, fault=Fault.RIVALLED)
        states, context = within_range(fit)
        smooth_rates = list(formless.rivals(fit, states, context))
        if beaten := tuple(_matched_without_form(fit, smooth_rates, states, context)):
            return replace(verdict, fault=Fault.FORMLESS, formless=beaten)
        if _is_approximation(fit, smooth_rates):
            return replace(verdict, fault=Fault.CURVE_FIT)
        if not (vagueness := doubt(fit)) < DIFFERENT:
            return replace(verdict, fault=Fault.VAGUE, miss=vagueness)
        value, error = errors.stderr(fit, verdict.covariance, sought) if sought else (1.0, 0.0)
        if not error <= _ROUGHEST * abs(value):
            return replace(verdict, fault=Fault.VAGUE, miss=error / abs(value) if value else np.inf)
    return replace(verdict, fault=None)


def beyond_noise(fit: Fit, residual: Array, noise: Array | None = None, local: bool = True) -> Array:
    """(k,) the RMS of a residual beyond the fit's rough part, as a share of each body's spread."""
    samples, known = fit.samples, np.isfinite(residual)
    fitted = np.count_nonzero(samples.weight) / fit.freedom - 1
    variance = np.divide(1, samples.weight**2, out=np.zeros(known.shape), where=samples.weight > 0)
    misses = []
    for weights in [samples.weight**2] + ([_local_weights(fit) ** 2] if local else []):
        weight = weights * known
        squares = np.nansum(residual**2 * weight, axis=0) / weight.sum(axis=0).clip(1e-300)
        # Where a few values hold most of the noise, its mean square strays as if there were no others.
        shares = np.nan_to_num(residual**2 * weight / (squares * weight.sum(axis=0)).clip(1e-300))
        count = np.minimum(known.sum(axis=0), 3 / np.sum(shares**2, axis=0).clip(1e-300))
        chance = 1 + 4 * fitted + 2.5 * np.sqrt(2 / count.clip(1))
        # Where noise grows with the signal, these rows may have more or less of it than all do.
        own, usual = (np.sum(w * variance, axis=0) / w.sum(axis=0).clip(1e-300) for w in (weight, weights))
        rough = rough_variance(fit, weights) * own / usual.clip(1e-300)
        rough = rough if noise is None else np.minimum(rough, noise)
        misses.append(np.sqrt(samples.by_body(squares - chance * rough).clip(0)) / samples.spread)
    return np.max(misses, axis=0)


def lawless_miss(samples: Samples, smooth: Array, noise: Array) -> Array:
    """(k,) the miss of a smooth curve beyond the noise, from both variances, as a share of the spread."""
    return np.sqrt(samples.by_body(smooth - noise).clip(0)) / samples.spread


def is_predicted(miss: Array, lawless: Array, hidden: Array | int, near: float = NEAR) -> bool:
    """Whether a law's (k,) miss of so many `hidden` values is far less than a smooth curve's."""
    chance = 1 + 2 * np.sqrt(2 / np.maximum(hidden, 8))  # both misses are estimates
    return bool(np.all(miss <= np.hypot(chance * lawless.clip(max=1) / _BETTER, near)))


def is_one_pass(fit: Fit) -> bool:
    """Whether a lone state has each of its values once. Its rate is then a function of it, law or no law."""
    return len(fit.system.states) == fit.samples.series.run_count == 1 and not fit.system.inputs


def _is_other_law(fit: Fit, rival: Fit, sought: Node | None) -> bool:
    """Whether its rates are quite different, and that matters to the figure `sought`, if there is one.

    The errors cover a rival that only drops terms, or adds some that hardly move the figure. But one with
    another observation map in place of a term says that the term is an illusion.
    """
    if sought and fit.system.states == rival.system.states:
        if set(rival.system.free) < set(fit.system.free):
            return False
        if _dynamic(fit) < _dynamic(rival):
            own, other = (each.along([sought])[0, 0] for each in (fit, rival))
            if abs(other - own) < NEAR * abs(own):
                return False
    return difference(fit, rival) > DIFFERENT


def _matched_without_form(
    fit: Fit, rivals: Sequence[formless.Formless], states: Array, context: dict[str, Array]
) -> Iterator[str]:
    """The variables whose equations are too little ahead of a rate of no particular form.

    Each constant is one more way for an equation to be an accident, and must earn a lead of its own. A few
    are spared that, where the two say the same all over the range of the data.
    """
    rates = fit.system.field.rates(states, fit.estimates, context)
    for rival in rivals:
        squares = np.zeros(states.shape)
        squares[:, fit.system.row_of(rival.variable)] = rival.squares
        differs = share_of_rates(fit, squares, rates) > DIFFERENT
        spared = 0 if differs else 1 if is_one_pass(fit) else _FEW_CONSTANTS
        if rival.behind < CLOSE * max(rival.constants - spared, 0):
            yield rival.variable


def _is_approximation(fit: Fit, rivals: Sequence[formless.Formless]) -> bool:
    """Whether a search has found a long equation, which still misses the data that it was fitted to.

    The true law is then outside the library, and may be too sharp for a formless rate to stand for it.
    """
    is_long = any(rival.constants > _FEW_CONSTANTS for rival in rivals)
    return is_long and bool(beyond_noise(fit, fit.residual).max() > NEAR)


def _dynamic(fit: Fit) -> set[str]:
    """The free parameters of the rates, as against those of the observation map."""
    return set(np.compress(~fit.linear.shaping, fit.system.free).tolist())


def _explains(fit: Fit) -> bool:
    """Whether the law is ahead of the hypothesis that nothing changes."""
    weight, values = fit.samples.weight**2, np.nan_to_num(fit.samples.series.values)
    starts = np.flatnonzero(fit.samples.place == 0)
    levels = np.add.reduceat(weight * values, starts) / np.add.reduceat(weight, starts).clip(1e-300)
    still = np.sum(weight * (values - levels[fit.samples.series.run]) ** 2)
    count = max(fit.freedom / fit.samples.inflation, min(errors.CLUSTERS, fit.freedom))
    gain = count * np.log(still / max(fit.linear.chi_square, 1e-9))
    return bool(gain > price(fit) - _price_of_levels(fit) + CLOSE)


def _price_of_levels(fit: Fit) -> float:
    """That of one constant for each column in each run, which any account of the data needs."""
    series = fit.samples.series
    return float(len(series.names) * series.run_count * np.log(np.count_nonzero(fit.samples.weight)))


def _local_weights(fit: Fit) -> Array:
    """(n, k) weights that forgive a lone outlier, but not a whole stretch that the fit has given up."""
    weight, distrust = fit.samples.weight.copy(), fit.samples.distrust
    for column in weight.T:
        if len(rows := np.flatnonzero(column)):
            windows = np.lib.stride_tricks.sliding_window_view(np.pad(column[rows], 3, "edge"), 7)
            column[rows] = np.minimum(column[rows] / np.median(windows, axis=1), 1)
    return weight if distrust is None else weight / distrust[:, None]


def rough_variance(fit: Fit, weights: Array) -> Array:
    """(k,) the variance of the part of the residual that does not carry over from sample to sample."""
    variances = []
    for column, weight in zip(fit.residual.T, weights.T, strict=True):
        rows = np.flatnonzero(weight)
        shared = np.minimum(weight[rows[1:]], weight[rows[:-1]]) * (
            np.diff(fit.samples.series.run[rows]) == 0
        )
        variances.append(np.diff(column[rows]) ** 2 @ shared / (2 * shared.sum() or np.inf))
    return np.array(variances)


def _cross_validated(fit: Fit, near: float) -> tuple[bool, float, Array]:
    """Hide quarters of each run in turn, and predict them from the rest: whether that holds, and its miss.

    Chaos and a wandering phase defeat any long prediction. Then the quarters are those of shorter spans,
    for as long as a smooth curve still loses the data in them.
    """
    samples = fit.samples
    lengths, span = np.bincount(samples.series.run)[samples.series.run], samples.longest
    rough = rough_variance(fit, samples.weight**2)
    results: list[tuple[bool, float, Array]] = []
    while span >= 8 or not results:
        smooth, noise = smooth_misses(samples, span)
        lawless = lawless_miss(samples, smooth, np.minimum(noise, rough))
        if results and lawless.max() < LOST:
            break
        quarter = 4 * samples.place // np.minimum(lengths, span) % 4
        held_out = np.full(fit.residual.shape, np.nan)
        for hidden in (quarter == k for k in ((1, 3) if results else (1, 2, 3))):
            refit = solve(replace(fit, samples=samples.without(hidden)), iterations=6, refine=False)
            held_out[hidden] = (samples.series.values - np.nan_to_num(refit.predicted))[hidden]
        miss = beyond_noise(fit, held_out, noise)
        if is_predicted(miss, lawless, np.isfinite(held_out).sum(axis=0), near):
            return True, float(miss.max()), held_out
        results.append((False, float(miss.max()), held_out))
        span //= 3
    return results[0]


def _replayed(fit: Fit) -> tuple[Fit, Mask]:
    """The longest free simulations that stay with the data about as well as the fit does."""
    length, own = min(fit.samples.longest, int(8 * fit.memory)), beyond_noise(fit, fit.residual)
    while length > 2:
        starts = fit.samples.place % length == 0
        if (replay := simulated(fit, starts)) and np.all(beyond_noise(fit, replay.residual) < own + 2 * NEAR):
            return replay, starts
        length = length // 2 if is_unbroken(fit) else length // 3
    return fit, np.ones(len(fit.samples), bool)


def _covering(ranking: Sequence[Ranked]) -> Array:
    """The winner's covariance, widened by its rivals' values in proportion to their odds."""
    fit = ranking[0].fit
    covariance = errors.covariance(fit)
    own, extra = np.diag(covariance), np.zeros(len(covariance))
    close = [
        rival
        for rival in ranking[1:]
        if rival.behind < 2 * CLOSE and rival.fit.system.states == fit.system.states
    ]
    for rival in close:
        variances = dict(zip(rival.fit.system.free, np.diag(errors.covariance(rival.fit)), strict=True))
        odds = np.exp(-rival.behind / 2) / (1 + sum(np.exp(-other.behind / 2) for other in close))
        for j, name in enumerate(fit.system.free):
            if np.isfinite(variances.get(name, np.inf)):
                extra[j] += odds * ((rival.fit[name] - fit[name]) ** 2 + max(variances[name] - own[j], 0))
    widening = np.sqrt(1 + np.nan_to_num(extra / own))
    return covariance * np.outer(widening, widening)
