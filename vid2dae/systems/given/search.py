"""From first guesses to the best least-squares fit of a user's system, and the other minima that rival it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from vid2dae.engine import errors
from vid2dae.engine.fit import Fit, inverse, inverted
from vid2dae.engine.rates import difference
from vid2dae.engine.samples import Mesh, Samples
from vid2dae.engine.score import CLOSE, LONGEST, Ranked, behind, is_unbroken, rank, settle
from vid2dae.engine.solver import solve
from vid2dae.engine.system import Parameter, System
from vid2dae.engine.verdict import LOST, beyond_noise
from vid2dae.expr.tree import Name, Number, Power, walk
from vid2dae.series import Array
from vid2dae.systems.given import sketch
from vid2dae.systems.given.guesses import Guess, Guesser
from vid2dae.systems.given.sizes import divisors

# Draws of starts that are made at most, and the guesses from all of them that are fitted in full.
_DRAWS, _FITTED = 3, 6
# A guess is passed over if it matches this many times worse than one that fits well, or than any.
_WORSE, _FAR_WORSE = 2.0, 30.0
# The cost that the rough steps of matching may add by themselves, where a state is unmeasured.
_ROUGH = 0.02
# The memory at which a fit begins, in rows of the sketch.
_SHORT = 5.0
# Up to this many rows, fitting them all is as quick as fitting their sketch.
_FEW = 400
# A fit is good if it misses by no more than the noise and this share of the spread.
_GOOD = 0.02
# A divisor that collapses from its guess is let down again by this factor at a time.
_FALL = 3.0
# A path is chaotic if a small change in it grows by this factor, which no start can be fitted against.
_CHAOS = 1e3


@dataclass(frozen=True)
class Outcome:
    """The best fit and its rivals; none if no guess led anywhere.

    Attributes:
        sizes: each parameter's natural size.
        unmeasured: the states that are no column.
        symmetries: moves of the parameters, by name, that change nothing that is measured. In the fits,
            one parameter is held for each.
    """

    ranking: list[Ranked]
    sizes: Mapping[str, float]
    unmeasured: tuple[str, ...] = ()
    symmetries: tuple[Mapping[str, float], ...] = ()


def search(system: System, samples: Samples, guesses: Mapping[str, float]) -> Outcome:
    """Fit the system, with no need of the user's `guesses`."""
    positive = divisors(system) | {name for name, p in system.parameters.items() if p.low == 0}
    loose = {name: replace(p, logarithmic=name in positive) for name, p in system.parameters.items()}
    system, few = replace(system, parameters=loose), sketch.sketched(samples)
    guesser = whole = Guesser(system, few, guesses)
    # A symmetry would let an unmeasured state shrink for ever, and its share of the misfit with it.
    if held := {name: Parameter(value, value, value) for name, value in whole.redundant().items()}:
        guesser = Guesser(replace(system, parameters=loose | held), few, guesses)
    fits = _minima(guesser, samples if len(samples) <= _FEW else few, few)
    if not fits:
        return Outcome([], whole.sizes)
    if held and _is_fixed(released := replace(_freed(fits[0], system), converged=False), list(held)):
        fits, held = [_fitted(released)], {}
    ranking = _ranked(fits, guesser, guesses)
    if len(ranking[0].fit.samples) < len(samples):
        close = [entry.fit for entry in ranking if entry.behind < 2 * CLOSE]
        ranking = _ranked([_in_full(fit, samples) for fit in close], guesser, guesses)
    values = {name: ranking[0].fit[name] for name in loose}
    unmeasured = tuple(name for name in system.dynamics if name not in system.observed)
    return Outcome(ranking, whole.sizes, unmeasured, whole.symmetries(values, len(held)) if held else ())


def whole_runs(fit: Fit) -> Fit:
    """Least squares on whole runs, reached from a short memory; or on as much of them as chaos allows."""
    fit = settle(fit, allowed=_GOOD, choose=False)
    if np.isfinite(fit.linear.chi_square) and not is_unbroken(fit) and not _is_chaotic(fit):
        fit = settle(fit, allowed=np.inf, choose=False)
    if not np.isfinite(fit.linear.chi_square):
        return fit
    # Weights are for noise. They must not excuse a stretch or a run that the law misses.
    levels = np.sqrt(np.nanmean(fit.residual**2, axis=0))
    plain = replace(
        fit, samples=replace(fit.samples, noise=np.broadcast_to(levels, fit.residual.shape) * 1.0)
    )
    is_excused = np.any(
        beyond_noise(plain, fit.residual) > beyond_noise(fit, fit.residual, local=False) + _GOOD
    )
    return solve(plain.rescaled()) if is_excused else fit


def _minima(guesser: Guesser, samples: Samples, few: Samples) -> list[Fit]:
    """The fits from as many guesses as it takes to find a good one and its rivals, best first."""
    fits: list[Fit] = []
    tried: list[Guess] = []

    def is_within(share: float) -> bool:
        noise = np.minimum(np.sqrt(np.mean(samples.noise**2, axis=0)), LOST * samples.spread)
        limit = np.maximum(1.3 * noise + _GOOD * samples.spread, share * samples.spread)
        return bool(fits and fits[0].converged and np.all(errors.scatter(fits[0]) <= limit))

    def candidates() -> Iterator[Guess]:
        lowest, slack = np.inf, _ROUGH if guesser.hidden else _GOOD**2
        for seed in range(_DRAWS):
            count = len(tried)
            for guess in guesser.draw(seed):
                lowest = min(lowest, guess.cost)
                is_due = len(tried) < _FITTED * (seed + 1) // _DRAWS + 1 or guess.cost == lowest
                if is_due and guess.cost < (_WORSE if is_within(0) else _FAR_WORSE) * lowest + slack:
                    yield guess
            if is_within(0) or (seed and len(tried) == count and is_within(LOST)):
                return
        yield from (guess for guess in guesser.unmatched(tones=not is_within(LOST)) if not is_within(0))

    def add(fit: Fit) -> None:
        if np.isfinite(_misfit(fit := _fitted(fit))):
            fits[:] = sorted([*fits, fit], key=_misfit)

    unsettled: list[Fit] = []
    for guess in candidates():
        if all(guesser.differ(guess, other) for other in tried):
            tried.append(guess)
            begun = _begun(guesser, guess, samples, few)
            # At a short memory, an unmeasured state can run away with the residual; a longer one holds it.
            trials = (solve(replace(begun, memory=begun.memory * n), refine=False) for n in (1, _SHORT))
            if fit := next((trial for trial in trials if trial.converged), None):
                positive = (name for name, p in fit.system.parameters.items() if p.logarithmic and p.low < 0)
                fallen = [name for name in positive if 0 < fit[name] < begun[name] / _FALL**6]
                add(_kept_from_zero(begun, fallen) if fallen else fit)
            elif np.isfinite(begun.linear.chi_square):
                unsettled.append(begun)
    if unsettled and not is_within(0):
        add(unsettled[0])
    return fits


def _begun(guesser: Guesser, guess: Guess, samples: Samples, few: Samples) -> Fit:
    system, series = guesser.system, samples.series
    path = sketch.resampled(few.series.t, few.series.run, guesser.path(guess), series.t, series.run)
    # Newton's method for an algebraic variable starts from its column, or else where the guess did.
    filled = sketch.resampled(series.t, series.run, series.values, series.t, series.run)
    roots = {name: np.full(len(series), value) for name, value in guess.roots.items()}
    roots |= {name: filled[:, j] for j, name in enumerate(series.names) if name in system.constraints}
    noise = np.hypot(samples.noise, _GOOD * samples.spread)
    rough = replace(samples, noise=noise, inputs={**samples.inputs, **roots})
    values = {name: value for name, value in guess.values.items() if name in system.parameters}
    memory = _SHORT * len(samples) / len(few)
    return Fit(system, rough, Mesh.of(rough), path, values, np.ones(path.shape[1]), memory).rescaled()


def _kept_from_zero(begun: Fit, names: list[str]) -> Fit:
    """Fitted with a floor under these divisors, which is lowered for as long as that helps.

    As Km nears zero a rate turns into a step, which no mesh follows, and a free fit can end anywhere.
    """

    def floored(fit: Fit) -> Fit:
        floors = {name: replace(fit.system.parameters[name], low=fit[name] / _FALL) for name in names}
        return replace(fit, system=replace(fit.system, parameters={**fit.system.parameters, **floors}))

    fit = whole_runs(floored(replace(begun, memory=begun.memory * _SHORT)))
    for _ in range(6):
        if not _misfit(lower := solve(floored(fit))) < _misfit(fit):
            break
        fit = lower
    return fit


def _fitted(fit: Fit) -> Fit:
    fit = whole_runs(fit)
    return _evenly_weighted(_from_nothing(fit)) if np.isfinite(fit.linear.chi_square) else fit


def _from_nothing(fit: Fit) -> Fit:
    """A column that starts at exactly zero is no reading but a known start, if the score agrees."""
    system, series = fit.system, fit.samples.series
    zeros = {
        name: Number(0)
        for name in system.dynamics
        if system.observed.get(name) == Name(name) and not series[name][fit.samples.place == 0].any()
    }
    if zeros.keys() <= system.initial.keys():
        return fit
    pinned = solve(replace(fit, system=replace(system, initial={**zeros, **system.initial})))
    return pinned if pinned.converged and behind(pinned, fit) < CLOSE else fit


def _evenly_weighted(fit: Fit) -> Fit:
    """Ordinary least squares, unless a noise level for each column earns its price.

    A short column is otherwise apt to be fitted closely by chance, and then to outweigh the others.
    """

    def cost(fit: Fit) -> float:
        """-2 ln of the likelihood, with the noise at its best overall size."""
        weight = fit.samples.weight
        misses = np.nansum((fit.residual * weight) ** 2)
        return float(count * np.log(misses + 1e-100) - 2 * np.log(weight[weight > 0]).sum())

    count = np.count_nonzero(fit.samples.weight)
    price = (len(fit.system.observed) - 1) * np.log(count)
    common = np.full(fit.residual.shape, np.sqrt(np.nansum(fit.residual**2) / fit.freedom))
    even = replace(fit, samples=replace(fit.samples, noise=common)).rescaled()
    if not price or not cost(even) < cost(fit) + 4 * price:
        return fit
    even = solve(even)
    return even if even.converged and cost(even) < cost(fit) + price else fit


def _freed(fit: Fit, system: System) -> Fit:
    values = {name: fit[name] for name in system.parameters}
    return replace(fit, system=replace(fit.system, parameters=system.parameters), values=values)


def _is_fixed(fit: Fit, names: list[str]) -> bool:
    """Whether all the data fix these parameters, which the part that was matched could not."""
    if not (is_unbroken(fit) and set(names) <= set(fit.system.free) and np.isfinite(fit.linear.chi_square)):
        return False
    variances = dict(zip(fit.system.free, np.diag(inverse(fit.linear.gram[:-1, :-1])), strict=True))
    defects = 1 + np.sum(fit.linear.pushed[..., -1] ** 2)  # these alone would seem to fix a scale
    return all(variances[name] * defects < (fit[name] / 5) ** 2 for name in names)


def _in_full(fit: Fit, samples: Samples) -> Fit:
    """A fit to the sketch, carried over to every row."""
    few, series = fit.samples, samples.series
    path = sketch.resampled(fit.mesh.t, fit.mesh.run, fit.states, series.t, series.run)
    roots = {
        name: sketch.resampled(few.series.t, few.series.run, values[:, None], series.t, series.run)[:, 0]
        for name, values in few.inputs.items()
        if name not in samples.inputs
    }
    full = replace(
        samples, noise=np.hypot(samples.noise, errors.scatter(fit)), inputs={**samples.inputs, **roots}
    )
    memory = min(fit.memory * len(samples) / len(few), LONGEST)
    fit = solve(Fit(fit.system, full, Mesh.of(full), path, fit.values, fit.scale, memory).rescaled())
    return solve(errors.reweighted(fit)) if np.isfinite(fit.linear.chi_square) else fit


def _is_chaotic(fit: Fit) -> bool:
    before, after, _ = fit.defect_slopes()
    steps: Array = (-inverted(after) @ before) * fit.scale / fit.scale[:, None]
    steps[~fit.mesh.joined] = 0
    while len(steps) > 1 and not np.abs(steps).max() > _CHAOS:
        steps = steps[1::2] @ steps[: len(steps) - 1 : 2]
    return bool(np.abs(steps).max() > _CHAOS)


def _crosses_a_pole(fit: Fit) -> bool:
    """Whether a denominator clearly changes sign between the runs or within one, as no true law's does."""
    parts = (part for _, rate in fit.system.dynamics.values() for part in walk(rate))
    sums = [part.base for part in parts if isinstance(part, Power) and part.exponent < 0]
    values = fit.along(sums) if sums else np.zeros((1, 0))
    low, high = values.min(axis=0), values.max(axis=0)
    return bool(np.any(np.minimum(-low, high) > 2 * _GOOD * (high - low)))


def _misfit(fit: Fit) -> float:
    """The mean log of the columns' misses. A path that is not one simulation follows them too easily."""
    if not np.isfinite(fit.linear.chi_square):
        return np.inf
    squares = np.nanmean(fit.residual**2, axis=0) / fit.samples.spread**2 + 1e-10
    misfit = float(np.mean(np.log(squares))) + (not fit.converged) + 4 * _crosses_a_pole(fit)
    return misfit if is_unbroken(fit) else misfit + 4 if fit.converged else max(misfit, 0.0) + 4


def _ranked(fits: list[Fit], guesser: Guesser, guesses: Mapping[str, float]) -> list[Ranked]:
    """The distinct laws, on the best one's weights.

    Among close ones the guess leads, then positive values. A tie goes to the larger first parameter, so
    that the runs of a batch agree.
    """
    best, kept = fits[0], fits[:1]
    for fit in fits[1:]:
        if _misfit(fit) < _misfit(best) + 1 and not _crosses_a_pole(fit):
            samples = replace(best.samples, inputs=fit.samples.inputs)
            kept.append(solve(replace(fit, samples=samples, memory=best.memory).rescaled()))

    def strangeness(entry: Ranked) -> tuple[bool, float, int, bool, list[float]]:
        fit, own = entry.fit, guesses.keys() & entry.fit.values.keys()
        away = sum(
            abs(fit[name] - guesses[name]) / (abs(fit[name]) + abs(guesses[name]) + 1e-300) for name in own
        )
        negative = int(np.sum(fit.estimates < 0))
        return entry.behind > CLOSE, round(away, 1), negative, entry.behind > 1, (-fit.estimates).tolist()

    def is_same(fit: Fit, other: Fit) -> bool:
        """Also if only the sign of an unmeasured state or of a wave differs."""
        sizes = [Guess({name: abs(each[name]) for name in each.system.parameters}) for each in (fit, other)]
        return not guesser.differ(*sizes) or difference(fit, other) < _GOOD

    first, *others = sorted(rank(kept), key=strangeness)
    ranking = [Ranked(first.fit, 0.0)]
    for entry in sorted(others, key=lambda entry: entry.behind):
        if not any(is_same(entry.fit, other.fit) for other in ranking):
            ranking.append(Ranked(entry.fit, max(entry.behind - first.behind, 0.0)))
    return ranking
