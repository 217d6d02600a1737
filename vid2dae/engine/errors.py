"""The one model of error: how large it is at each sample, and how far it is from independent.

A residual lingers in time, and repeats whenever the motion returns to a place. So stretches of time and
stretches of the path are each taken as the independent draws, and the larger variance counts: two-way
clustering, after Cameron, Gelbach and Miller (2011). The score and the error bars both rest on this.
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from vid2dae.engine.fit import Fit, gram_of, inverse
from vid2dae.engine.samples import FINEST, Samples
from vid2dae.expr.tree import Node
from vid2dae.prepare.noise import robust_spread
from vid2dae.series import Array, Indices, Mask

# Clusters of either kind. Fewer would make the variance too rough, and more too short.
CLUSTERS = 12
# A residual is white, or lingers only briefly, if fewer samples than this make an independent one.
_WHITE = 2.0
# Residuals beyond this many standard deviations lose weight, by Huber's rule.
_HUBER = 3.0
# What noise that grows with speed, level or a run's range must earn in -2 ln likelihood.
_UNEVEN_PRICE = 12.0
# No axis of a position is trusted this many times more than the whole, or a fit could give up the other.
_MOST_OBLONG = 3.0
# A constant is taken to wander if steady ones would disagree between stretches this rarely.
_BY_CHANCE = 0.01


def reweighted(fit: Fit) -> Fit:
    """The fit with the noise that its own residual shows. It is then not quite at its minimum."""
    samples = fit.samples
    trust = np.ones(len(samples)) if samples.distrust is None else samples.distrust
    residual, noise = fit.residual / trust[:, None], samples.noise.copy()
    known = np.isfinite(residual)
    inflation = inflation_of(np.nan_to_num(residual) * samples.weight)
    speed = np.abs(np.gradient(fit.predicted, axis=0)) if len(samples) > 2 else np.zeros(noise.shape)
    ranges = np.array([fit.predicted[rows].std(axis=0) for rows in samples.series.runs()])[samples.series.run]
    changes, excess = np.zeros(len(known.T)), np.ones(noise.shape)
    for j, seen in enumerate(known.T):
        if seen.sum() > 2:
            causes = (speed[:, j], np.abs(fit.predicted[:, j]), ranges[:, j])
            shape = _shape(residual[seen, j], [cause for cause in causes if cause.any()], seen, inflation)
            scaled = np.nan_to_num(np.abs(residual[:, j]) / shape)
            size = _spread(scaled[seen]) * np.sqrt(known.sum() / fit.freedom) + 1e-100
            changes[j] = np.log(size * np.median(shape) / np.median(noise[:, j]))
            noise[:, j], excess[:, j] = size * shape, np.sqrt(np.maximum(scaled / (_HUBER * size), 1))
    # A short column might be fitted exactly by chance, so it moves only partly away from the others.
    pull = (np.average(changes, weights=known.sum(axis=0) + 1e-9) - changes) * 4 / (4 + known.sum(axis=0))
    noise *= np.exp(pull)
    if samples.bodies:
        levels = np.median(noise, axis=0)
        noise *= np.maximum(np.sqrt(samples.by_body(levels**2)) / (_MOST_OBLONG * levels), 1)
    samples = replace(samples, noise=noise * excess, inflation=inflation)
    return replace(fit, samples=samples).rescaled()


def inflation_of(residual: Array) -> float:
    """Samples per independent one, in a weighted (n, k) residual that is zero where missing."""
    squares = np.sum(residual**2, axis=0) + 1e-300
    return float(np.average([_inflation(column[column != 0]) for column in residual.T], weights=squares))


def scatter(fit: Fit) -> Array:
    """(k,) each column's RMS residual, without its outliers."""
    return np.array([_spread(column[np.isfinite(column)]) for column in fit.residual.T])


def clusters(fit: Fit) -> list[Indices]:
    """Each sample's stretch of time, and its stretch of the path of the column that moves most clearly."""
    main = fit.predicted[
        :, np.argmax(np.nan_to_num(fit.predicted.std(axis=0) * fit.samples.weight.mean(axis=0)))
    ]
    labels = by_time(len(fit.samples))
    return [labels, labels[np.argsort(np.argsort(main))]]


def by_time(count: int) -> Indices:
    """The stretch of time of each of so many rows."""
    return np.arange(count) * min(CLUSTERS, max(count // 3, 1)) // count


def clustered(table: Array, labels: Indices) -> Array:
    """(clusters, c, c) the Gram matrix of an (n, k, c) table within each cluster."""
    return np.array([gram_of(table[labels == label]) for label in range(labels.max() + 1)])


def cluster_grams(fit: Fit) -> list[Array]:
    """`Linear.gram`, split by each kind of cluster."""
    linear, row = fit.linear, fit.mesh.row[1:]
    return [
        clustered(linear.seen, labels) + clustered(linear.pushed, labels[row]) for labels in clusters(fit)
    ]


def variance_along(samples: Samples, grams: list[Array], change: Array, rest: Array, white: float) -> float:
    """The variance of the residual in the direction of a change in the prediction, in units of the noise.

    Both are combinations of the columns behind `grams`. `white` is its variance if it is independent.
    """
    variance = white
    for gram in grams:
        sizes, pulls = gram @ change @ change, gram @ change @ rest
        if len(gram) > 2 and sizes.sum() > 0:
            shares = sizes / sizes.sum()
            pulls = (pulls - shares * pulls.sum()) / np.sqrt((1 - shares).clip(0.2))
            variance = max(variance, float(pulls @ pulls / sizes.sum()))
    return variance + tolerated(samples)


def tolerated(samples: Samples) -> float:
    """The variance that the instrument's tolerance adds in any one direction, in units of the noise."""
    allowed = np.sum((samples.tolerance * samples.spread * samples.weight) ** 2, axis=0)
    # A residual that is white shows that the instrument is better than its tolerance.
    return float(allowed.min()) / CLUSTERS * max(1 - 1 / samples.inflation, (FINEST / samples.tolerance) ** 2)


def covariance(fit: Fit) -> Array:
    """(p, p) of the free parameters.

    That of independent errors is widened to the effective sample count, or to a jackknife's over the
    clusters if that is more, and by as much as the parameter wanders between stretches of the record.
    """
    linear = fit.linear
    if not np.isfinite(linear.chi_square):
        return np.diag(np.full(len(fit.estimates), np.inf))
    gram, belief = linear.gram, linear.belief[:-1, :-1]
    bread, white = inverse(gram[:-1, :-1] + belief), linear.chi_square / fit.freedom
    sampling = bread @ gram[:-1, :-1] @ bread * white
    variance = np.diag(sampling).clip(1e-300) * fit.samples.inflation
    for grams in cluster_grams(fit):
        if len(grams) > 3:
            others = gram + linear.belief - grams
            moves = (inverse(others[:, :-1, :-1]) @ others[:, :-1, -1:])[..., 0]
            # A cluster that alone fixes a parameter says nothing about the residual's correlation.
            most = np.diag(sampling) * max(len(fit.samples) / len(grams), 1)
            variance = np.maximum(variance, np.minimum((len(grams) - 1) * moves.var(axis=0), most))
    widening = np.sqrt(variance / np.diag(sampling).clip(1e-300))
    # What is left of the inverse is owed to the priors, or to a direction that nothing fixes.
    unfixed = bread - bread @ gram[:-1, :-1] @ bread
    result = sampling * np.outer(widening, widening) + unfixed * fit.samples.inflation
    if (shaping := linear.shaping).any():
        # An instrument's pattern that looks like the observation map's own leaves no residual. It is taken
        # to be as large as each of the dozen patterns that do.
        pattern = white * fit.freedom * max(1 - _WHITE / fit.samples.inflation, 0) / CLUSTERS
        pulls = bread @ gram[:-1, :-1][:, shaping]
        result += pattern * pulls @ inverse((gram[:-1, :-1] + belief)[shaping][:, shaping]) @ pulls.T
    return result + np.diag(_wander(fit) + (FINEST * fit.estimates) ** 2)


def stderr(fit: Fit, spread: Array, node: Node, row: int = 0) -> tuple[float, float]:
    """An expression's value at one sample, and its standard error given the parameters' covariance."""
    *slopes, value = fit.along([node], slopes=True)[row, 0]
    by_state, by_parameter = np.split(np.array(slopes), [len(fit.system.states)])
    variance = 0.0
    if by_state.any() and np.isfinite(fit.linear.chi_square):
        unit = np.zeros((*fit.states.shape, 1))
        unit[fit.mesh.at[row], :, 0] = by_state
        variance = np.sum(unit * fit.linear.solved(unit)) * fit.samples.inflation
        by_parameter = by_parameter - by_state @ fit.linear.response[fit.mesh.at[row], :, :-1]
    used = by_parameter != 0
    variance += by_parameter[used] @ spread[np.ix_(used, used)] @ by_parameter[used]
    return float(value), float(np.sqrt(abs(variance)))


def _wander(fit: Fit) -> Array:
    """(p,) the variance of each parameter between stretches that are simulated apart, beyond chance.

    It is taken about the fitted value, and is not divided by the number of stretches, since a constant is
    no better defined than it is steady.
    """
    count, stretches = len(fit.samples), 4
    if count < 20 * stretches or not len(fit.estimates):
        return np.zeros(len(fit.estimates))
    labels = np.arange(count) * stretches // count
    mesh = replace(fit.mesh, run=fit.mesh.run + labels[fit.mesh.row])
    cut = replace(fit, mesh=mesh).linear
    if not np.isfinite(cut.chi_square):
        return np.zeros(len(fit.estimates))
    grams = clustered(cut.seen, labels) + clustered(cut.pushed, labels[mesh.row[1:]])
    whole = cut.gram + cut.belief
    move = np.append(-inverse(whole[:-1, :-1]) @ whole[:-1, -1], 1)
    chance = _lingering(cut.seen[..., :-1], cut.seen @ move) * (move @ whole @ move) / fit.freedom
    size, variances = len(fit.estimates), np.zeros(len(fit.estimates))
    for j in np.flatnonzero(~fit.linear.shaping):
        # The others are fitted again too, since one of them may have been taking up the change.
        spread = np.repeat(np.eye(size + 1)[None], stretches, axis=0)
        spread = np.concatenate([np.zeros((stretches, size + 1, stretches)), spread], axis=2)
        spread[:, j] = np.eye(stretches, stretches + size + 1)
        gram = np.sum(spread.mT @ (grams + cut.belief / stretches) @ spread, axis=0)
        doubt = inverse(gram[:-1, :-1])
        apart = np.append(-doubt @ gram[:-1, -1], 1)
        if move @ whole @ move - apart @ gram @ apart > (
            most := chance[j] * chdtri(stretches - 1, _BY_CHANCE)
        ):
            weights = 1 / np.diag(doubt)[:stretches]
            variances[j] = max(weights @ apart[:stretches] ** 2 - most, 0) / weights.sum()
    return variances


def _lingering(columns: Array, residual: Array) -> Array:
    """(p,) how much short-lived correlation inflates the variance of each column's pull."""
    pulls = np.einsum("nkp,nk->np", columns, residual)
    sums = np.add.reduceat(pulls, np.arange(0, len(pulls), max(len(pulls) // (4 * CLUSTERS), 1)))
    return np.maximum(
        np.mean(np.diff(sums, axis=0) ** 2, axis=0) * len(sums) / 2 / np.sum(pulls**2, axis=0).clip(1e-300), 1
    )


def _spread(values: Array) -> float:
    """The RMS of a few values, or of many without their outliers."""
    if len(values) >= 3 * CLUSTERS:
        return robust_spread(values) or float(np.sqrt(np.mean(values**2)))
    return float(np.sqrt(np.mean(values**2))) if len(values) else 0.0


def _inflation(residual: Array) -> float:
    """Samples per independent one: the sum of the squared autocorrelations, less what chance gives."""
    if (lags := min(len(residual) // 4, 200)) < 2:
        return 1.0
    limit = 4 * _spread(residual) + 1e-100
    padded = 1 << (len(residual) + lags).bit_length()
    products = np.fft.irfft(np.abs(np.fft.rfft(residual.clip(-limit, limit) / limit, padded)) ** 2)
    correlation = products[1 : lags + 1] / max(products[0], 1e-300)
    chance = (lags + np.sqrt(2 * lags)) / len(residual)
    return float(
        np.clip(1 + 2 * (correlation @ correlation - chance), 1, max(len(residual) / (2 * CLUSTERS), 1))
    )


def _shape(residual: Array, causes: list[Array], seen: Mask, inflation: float) -> Array:
    """How the noise varies between samples: not at all, or as a floor and a share of one of the causes."""
    uneven = [np.hypot(cause / cause.max(), floor) for cause in causes for floor in (0.05, 0.15, 0.4)]
    shapes = np.array([np.ones(len(seen)), *uneven])
    squares = np.minimum(residual**2, (5 * _spread(residual)) ** 2) + 1e-200
    costs = np.log(np.mean(squares / shapes[:, seen] ** 2, axis=1)) + 2 * np.log(shapes[:, seen]).mean(axis=1)
    costs[1:] += _UNEVEN_PRICE * inflation / len(residual)
    return shapes[np.argmin(costs)]
