"""Laws compared by their rates, away from the path that the data took, where a wrong law shows."""

import numpy as np

from vid2dae.engine import errors
from vid2dae.engine.fit import Fit, inverse
from vid2dae.series import Array, Indices


def difference(fit: Fit, other: Fit) -> float:
    """The share by which two laws' rates differ, at states that mix the data's own values anew."""
    if fit.system.states != other.system.states:
        return 0.0 if len(fit.system.states) == len(other.system.states) else np.inf
    with np.errstate(all="ignore"):
        rates = _mixed_rates(fit)
        # Under another observation map, the same law may have moved its states, or kept its form.
        places = [fit, other] if other.linear.shaping.any() else [fit]
        return min(share_of_rates(fit, (rates - _mixed_rates(other, at)) ** 2, rates) for at in places)


def parting(fit: Fit, other: Fit) -> dict[str, float]:
    """The state at which two laws in the same states differ most, which is where to measure next."""
    with np.errstate(all="ignore"):
        gap = np.nan_to_num(np.abs(_mixed_rates(fit) - _mixed_rates(other, fit)) / fit.scale).max(axis=1)
    return dict(zip(fit.system.states, _mixed(fit)[0][np.argmax(gap)].tolist(), strict=True))


def within_range(fit: Fit) -> tuple[Array, dict[str, Array]]:
    """States that are spread evenly over the range of each, and their context."""
    states, context = _mixed(fit)
    return np.random.default_rng(0).uniform(fit.path.min(axis=0), fit.path.max(axis=0), states.shape), context


def doubt(fit: Fit) -> float:
    """The standard error of the rates, as a share of them."""
    # Errors that were widened one by one no longer cancel between similar terms, so widen them all alike.
    plain = inverse((fit.linear.gram + fit.linear.belief)[:-1, :-1])
    covariance = plain * np.median(np.diag(errors.covariance(fit)) / np.diag(plain)) if len(plain) else plain
    table = _mixed_rates(fit, slopes=True)
    by_state, slopes = np.split(table[..., :-1], [len(fit.system.states)], axis=2)
    if fit.linear.shaping.any():  # another origin or scale moves the states, and leaves the motion alone
        moves = fit.linear.response[fit.mesh.at[_mixed_rows(fit)[1:].T], np.arange(by_state.shape[2]), :-1]
        slopes = slopes - by_state @ moves + table[..., -1:] * fit.linear.gain
    used = np.any(slopes != 0, axis=(0, 1))
    variance = np.einsum(
        "ndp,pq,ndq->nd", slopes[..., used], covariance[np.ix_(used, used)], slopes[..., used]
    )
    return share_of_rates(fit, variance, table[..., -1])


def share_of_rates(fit: Fit, squares: Array, rates: Array) -> float:
    """The largest RMS change of a rate, over that rate. One that hardly moves its state counts for less."""
    states, dynamics = fit.system.states, fit.system.dynamics
    variables = [states.index(name) for name in dynamics]
    rows = [fit.system.row_of(name) for name in dynamics]
    is_speed = np.array(rows) != variables
    ranges = np.where(is_speed, np.sqrt(np.mean(fit.path**2, axis=0))[rows], fit.path.std(axis=0)[rows])
    sizes = np.hypot(
        np.sqrt(np.nanmean(rates[:, rows] ** 2, axis=0)), ranges / (fit.samples.step * fit.samples.longest)
    )
    # The axes of one position share their size.
    sizes = np.where(
        is_speed, np.maximum(sizes, np.max(sizes / fit.scale[variables]) * fit.scale[variables] / 3), sizes
    )
    return float(np.max(np.sqrt(np.nanmean(np.abs(squares[:, rows]), axis=0)) / sizes.clip(1e-300)))


def _mixed_rows(fit: Fit) -> Indices:
    """(1 + d, 200) the samples that lend the context, and each state."""
    return np.random.default_rng(0).integers(len(fit.samples), size=(1 + len(fit.system.states), 200))


def _mixed(fit: Fit) -> tuple[Array, dict[str, Array]]:
    """States and their context, with each column drawn from a sample of its own."""
    rows = _mixed_rows(fit)
    context = {name: values[rows[0]] if np.ndim(values) else values for name, values in fit.context.items()}
    return np.take_along_axis(fit.path, rows[1:].T, axis=0), context


def _mixed_rates(fit: Fit, at: Fit | None = None, slopes: bool = False) -> Array:
    states, context = _mixed(at or fit)[0], _mixed(fit)[1]
    return fit.system.field.rates(states, fit.estimates, context, slopes)
