"""Robust geometric fits of the curves that mechanics has a name for.

Each minimises true distances, so the result does not depend on the origin, scale or tilt of the axes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from vid2dae.prepare.gaps import is_complete
from vid2dae.prepare.noise import robust_spread
from vid2dae.series import Array, Mask
from vid2dae.sodas.relation import Relation

_FAR = 4.0  # standard deviations off the curve at which a sample is set aside
_MOST_POINTS = 4000  # more cost time, and systematic error has long since taken over
_BLOCKS = 10
_PASSES_PER_KNOT = 6  # sweeps along the curve needed to tell slow drift from its shape


@dataclass(frozen=True, eq=False)
class Shape:
    """A fitted curve: the RMS `distance` of the samples that are `on` it, and its parameters.

    `steady_distance` is what remains once a slow drift of the camera or pivot is allowed for.
    """

    parameters: Array
    covariance: Array
    distance: float
    steady_distance: float
    on: Mask
    squash: tuple[float, float] = (0.0, 0.0)  # the stretch and shear that make a circle into this ellipse


def passes(position: Array) -> int:
    """How many times (n, 2) positions sweep across the middle of their longest axis."""
    along = _along(position)
    side = np.sign(along[np.abs(along) > 0.3 * along.std()])
    return int(np.count_nonzero(np.diff(side)))


def turns(values: Array, is_angle: bool = False) -> int:
    """How many times a coordinate turns back, by more than its jitter and a fiftieth of its range."""
    values = values[np.isfinite(values)]
    if len(values) < 4:
        return 0
    jitter = robust_spread(np.diff(values, 3)) / np.sqrt(20)
    reach = min(np.ptp(values), 2 * np.pi if is_angle else np.inf)
    least = min(max(reach / 50, 8 * jitter), reach / 3)
    slope = np.sign(np.diff(values))
    count, heading, extreme = -1, 0.0, values[0]
    for value in values[np.r_[np.flatnonzero(slope[1:] != slope[:-1]) + 1, -1]].tolist():
        if heading * (value - extreme) > 0:
            extreme = value
        elif abs(value - extreme) > least:
            count, heading, extreme = count + 1, np.sign(value - extreme), value
    return max(count, 0)


def evenly(t: Array, values: Array) -> tuple[Array, Array]:
    """Even times, and the values at them less their mean."""
    even, known = np.linspace(t[0], t[-1], len(t)), np.isfinite(values)
    return even, np.interp(even, t[known], values[known] - values[known].mean())


def strongest(even: Array, signal: Array) -> float:
    """The angular frequency at the peak of the spectrum."""
    tried = 2 * np.pi * np.fft.rfftfreq(16 * len(even), even[1] - even[0])
    return float(tried[np.argmax(np.abs(np.fft.rfft(signal, 16 * len(even))))])


def osculating(relation: Relation, position: Array, names: Sequence[str]) -> Array:
    """The centre and radius of the circle that follows a relation's curve at the middle of the path."""
    along = _along(position)
    point = position[np.argsort(np.abs(along - np.median(along)))[0]]
    step = 0.01 * along.std()

    def normal(at: Array) -> Array:
        (slope,) = relation.gradient(dict(zip(names, at[:, None], strict=True)), names)
        return slope / (np.hypot(*slope) + 1e-300)

    tangent = normal(point) @ [[0, 1], [-1, 0]]
    curvature = (normal(point + step * tangent) - normal(point - step * tangent)) @ tangent / (2 * step)
    radius = 1 / curvature if abs(curvature) * step > 1e-6 else 1e6 * step
    return np.r_[point - radius * normal(point), abs(radius)]


def fit_line(position: Array) -> Shape:
    """Parameters: the direction's angle from the x axis, and the line's offset along its normal."""

    def guess(p: Array) -> Array:
        x, y = np.linalg.eigh(np.cov(p.T))[1][:, -1]
        angle = np.arctan2(y, x)
        return np.array([angle, p.mean(axis=0) @ [-np.sin(angle), np.cos(angle)]])

    def away(q: Array, p: Array) -> Array:
        return p @ [-np.sin(q[0]), np.cos(q[0])] - q[1]

    centre, size, shape = _fit(position, guess, away)
    angle, offset = shape.parameters
    return _restored(
        shape, np.array([angle, offset * size + centre @ [-np.sin(angle), np.cos(angle)]]), [1, size]
    )


def fit_circle(position: Array, start: Array | None = None) -> Shape:
    """Parameters: the centre's x and y, and the radius. `start` is a first guess of them."""

    def guess(p: Array) -> Array:
        # Taubin's fit (1991), which unlike least squares does not shrink the circle of a short arc.
        mean = p.mean(axis=0)
        square = np.sum((p - mean) ** 2, axis=1)
        norm = 2 * np.sqrt(square.mean()) + 1e-300
        a, *linear = np.linalg.svd(np.column_stack([(square - square.mean()) / norm, p - mean]), False)[2][-1]
        centre = -np.array(linear) * norm / (2 * (a if abs(a) > 1e-6 else 1e-6))
        return np.r_[centre + mean, np.sqrt(centre @ centre + square.mean())]

    def proposed(centre: Array, size: float) -> list[Array]:
        return [] if start is None else [(start - np.r_[centre, 0]) / size]

    centre, size, shape = _fit(position, guess, lambda q, p: np.hypot(*(p - q[:2]).T) - q[2], proposed)
    return _restored(shape, shape.parameters * size + np.r_[centre, 0], [size] * 3)


def fit_rod(offset: Array) -> Shape:
    """Parameter: the fixed length of (n, 2) offsets between two markers."""
    length = np.hypot(*offset.T)
    middle = float(np.nanmedian(length))
    on = (
        np.abs(length - middle)
        <= _FAR * robust_spread((length - middle)[np.isfinite(length)]) + 1e-3 * middle
    )
    blocks = [block.mean() for block in np.array_split(length[on], min(_BLOCKS, on.sum()))]
    distance = float(length[on].std())
    return Shape(
        np.array([length[on].mean()]), np.array([[np.var(blocks) / len(blocks)]]), distance, distance, on
    )


def shallow_arc(position: Array, line: Shape, pivot: Array) -> Shape:
    """As `fit_circle`, for a path near this `line`: its centre is as far from it as the `pivot` is."""
    angle, middle = line.parameters[0], np.nanmean(position, axis=0)
    normal = np.array([-np.sin(angle), np.cos(angle)])
    centre = middle + normal * ((pivot - middle) @ normal)
    rod = fit_rod(position - centre)
    return replace(rod, parameters=np.r_[centre, rod.parameters], covariance=np.pad(rod.covariance, (2, 0)))


def fit_ellipse(position: Array) -> Shape | None:
    """A circle seen aslant. Parameters: as those of a circle, which the shape's `squash` then distorts."""

    def guess(p: Array) -> Array:
        x, y = p.T
        a, b, c, d, e, f = np.linalg.svd(np.column_stack([x * x, x * y, y * y, x, y, x**0]), False)[2][-1]
        form = np.array([[a, b / 2], [b / 2, c]])
        centre = -np.linalg.pinv(form) @ [d / 2, e / 2]
        sizes, axes = np.linalg.eigh(form / (centre @ form @ centre - f + 1e-300))
        root = axes * np.sqrt(np.abs(sizes)) @ axes.T
        return np.r_[centre, root[0], root[1, 1]]

    def away(q: Array, p: Array) -> Array:
        matrix = np.array([q[2:4], q[3:5]])
        mapped = (p - q[:2]) @ matrix
        radius = np.hypot(*mapped.T)
        return (radius - 1) * radius / (np.hypot(*(mapped @ matrix).T) + 1e-300)

    centre, size, shape = _fit(position, guess, away, drift=False)
    q = shape.parameters
    low, high = np.linalg.eigvalsh([q[2:4], q[3:5]])
    if not low > 0.33 * high:  # a camera over 70 degrees off axis, or no ellipse at all
        return None
    (xx, xy), (_, yy) = np.linalg.inv([q[2:4], q[3:5]]) * size
    radius = (xx + yy) / 2
    circle = np.r_[q[:2] * size + centre, radius]
    return replace(
        shape, parameters=circle, covariance=np.zeros((3, 3)), squash=(xx / radius - 1, xy / radius)
    )


def _along(position: Array) -> Array:
    centred = position - position.mean(axis=0)
    return centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1]


def _restored(shape: Shape, parameters: Array, scale: Array | list[float]) -> Shape:
    return replace(shape, parameters=parameters, covariance=shape.covariance * np.outer(scale, scale))


def _fit(
    position: Array,
    guess: Callable[[Array], Array],
    away: Callable[[Array, Array], Array],
    proposed: Callable[[Array, float], list[Array]] = lambda centre, size: [],
    drift: bool = True,
) -> tuple[Array, float, Shape]:
    """Fit in centred, unit-sized coordinates; return their origin and size, and the shape in them."""
    known = is_complete(position)
    centre = position[known].mean(axis=0)
    size = float(np.sqrt(position[known].var(axis=0).sum())) or 1.0
    everywhere = (position - centre) / size
    p = everywhere[known][:: known.sum() // _MOST_POINTS + 1]
    # A hand may carry the marker off its path for a while, so stretches of time propose starts too.
    starts = [guess(part) for part in (p, *np.array_split(p, 3)) if len(part) >= 8 or part is p]
    start = min(
        [*proposed(centre, size), *starts],
        key=lambda q: np.nan_to_num(np.quantile(np.abs(away(q, p)), 0.7), nan=np.inf),
    )
    q, covariance, scatter, _ = _trimmed(lambda q: away(q, p), start, p)
    steady = scatter
    if drift and (knots := min(passes(p) // _PASSES_PER_KNOT + 1, 10)) > 1:
        hats = np.clip(1 - np.abs(np.linspace(0, knots - 1, len(p))[:, None] - np.arange(knots)), 0, None)
        slow = np.linalg.qr((hats - hats.mean(axis=0))[:, 1:])[0] * np.sqrt(len(p))
        count = len(q)
        loose, wide, left, held = _trimmed(
            lambda z: away(z[:count], p) - slow @ z[count:], np.r_[q, np.zeros(knots - 1)], p
        )
        if left < 0.8 * scatter:
            q, covariance, steady = loose[:count], wide[:count, :count], left
            scatter = float(np.sqrt(np.mean(away(q, p)[held] ** 2)))
    on = np.abs(away(q, everywhere)) <= _FAR * scatter + 1e-3
    return centre, size, Shape(q, covariance, scatter * size, steady * size, on)


def _trimmed(
    residual: Callable[[Array], Array], start: Array, position: Array
) -> tuple[Array, Array, float, Mask]:
    """Least squares without the far samples: parameters, covariance, RMS residual and samples kept."""
    q = start
    for _ in range(3):
        miss = residual(q)
        kept = np.abs(miss) <= _FAR * robust_spread(miss) + 1e-3
        result = optimize.least_squares(lambda z, rows=kept: residual(z)[rows], q, x_scale="jac", max_nfev=30)
        q = result.x
    slopes, miss = result.jac, result.fun
    inverse = np.linalg.pinv(slopes.T @ slopes, rcond=1e-14, hermitian=True)
    white = inverse * (miss @ miss) / max(len(miss) - len(q), 1)
    # Tracking error lingers in time, and repeats at each place. So stretches of either are the draws.
    covariance = white
    for order in (np.arange(len(miss)), np.argsort(_along(position[kept]))):
        pulls = np.array([slopes[rows].T @ miss[rows] for rows in np.array_split(order, _BLOCKS)])
        blocked = inverse @ pulls.T @ pulls @ inverse * _BLOCKS / (_BLOCKS - 3)
        if np.trace(blocked) > max(2.5 * np.trace(white), np.trace(covariance)):
            covariance = blocked
    return q, covariance, float(np.sqrt(np.mean(miss**2))), kept
