"""Impacts: the kinks in a track, and the floors, walls and bumpers at which consecutive runs meet."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from vid2dae.engine.fit import Fit
from vid2dae.engine.system import Event
from vid2dae.expr.tree import Name, total
from vid2dae.prepare.noise import estimate_noise
from vid2dae.series import Array, Mask, TimeSeries
from vid2dae.systems.mechanics.flights import SHORTEST_RUN
from vid2dae.systems.mechanics.forces import speed
from vid2dae.systems.mechanics.markers import spread

# Bounces are off one wall if they lie on it, and their restitutions agree, to within these shares.
_LEVEL, _ALIKE = 0.05, 0.15
# A kink changes the velocity by this many times what the forces and the noise nearby would.
_SUDDEN = 4.0


@dataclass(frozen=True)
class Wall:
    """The event, with the coefficient of restitution and its standard error over so many `bounces`."""

    event: Event
    restitution: float
    stderr: float | None
    bounces: int


def kinks(series: TimeSeries) -> Mask:
    """(n,) the samples just after the velocity is suddenly thrown back. The series has no gaps."""
    found, noise = np.zeros(len(series), bool), np.linalg.norm(np.median(estimate_noise(series), axis=0))
    for run in (run for run in series.runs() if run.stop - run.start > 2 * SHORTEST_RUN):
        steps = np.diff(series.t[run])
        velocity = np.diff(series.values[run], axis=0) / steps[:, None]
        before, after = velocity[:-2], velocity[2:]
        jump = np.linalg.norm(after - before, axis=1)
        nearby = ndimage.median_filter(jump, SHORTEST_RUN, mode="constant", cval=np.median(jump))
        usual = np.maximum(nearby, 2 * noise / np.median(steps))
        turns = (np.sum(before * (after - before), axis=1) < 0) & (
            np.sum(after * (after - before), axis=1) > 0
        )
        is_peak = jump == ndimage.maximum_filter1d(jump, SHORTEST_RUN)
        found[run.start + 2 + np.flatnonzero(turns & is_peak & (jump > _SUDDEN * usual))] = True
    return found


def find_walls(fit: Fit) -> list[Wall]:
    """Those that throw the motion back between runs; none unless they explain half of the breaks."""
    position, bounces = fit.path[:, ::2], _bounces(fit)
    pull = fit.along([node for _, node in fit.system.dynamics.values()]).mean(axis=0)
    pushes = _unit(bounces[:, 1] - bounces[:, 2])
    walls: list[Wall] = []
    left = np.ones(len(bounces), bool)
    while left.any():
        # Friction turns a push by some degrees, and another wall by a right angle or more.
        alike = left & (pushes @ pushes[np.argmax(left)] > np.sqrt(0.5))
        guesses = [_unit(pull), _unit(pushes[alike].sum(axis=0))]
        guess = guesses[0] if guesses[0] @ guesses[1] > np.sqrt(0.5) else guesses[1]
        walls += filter(None, [_wall(list(fit.system.dynamics), position, bounces[alike], guess)])
        left &= ~alike
    return walls if 2 * sum(wall.bounces for wall in walls) >= fit.mesh.run[-1] else []


def _bounces(fit: Fit) -> Array:
    """(bounces, 3, axes) where consecutive runs meet, and the velocity before and after."""
    t, position, velocity = fit.samples.series.t, fit.path[:, ::2], fit.path[:, 1::2]
    pull, bounces = fit.along([node for _, node in fit.system.dynamics.values()]), []
    reach = _LEVEL * spread(position)
    for after in np.flatnonzero(fit.samples.place == 0)[1:]:
        # Each run is carried on to where they meet, by Newton's method from the middle of the gap.
        ends, moment = [after - 1, after], (t[after - 1] + t[after]) / 2
        for _ in range(4):
            lag = (moment - t[ends])[:, None]
            places = position[ends] + lag * (velocity[ends] + lag * pull[ends] / 2)
            speeds = velocity[ends] + lag * pull[ends]
            push = speeds[0] - speeds[1]
            moment -= (places[0] - places[1]) @ push / (push @ push)
        in_gap = t[after - 1] - fit.samples.step < moment < t[after] + fit.samples.step
        # If they pass each other by, the gap hides more than one impact.
        meet = np.linalg.norm(places[0] - places[1]) < reach
        if in_gap and meet and speeds[0] @ push > 0 > speeds[1] @ push:
            bounces.append((places.mean(axis=0), *speeds))
    return np.array(bounces).reshape(-1, 3, position.shape[1])


def _wall(names: list[str], position: Array, bounces: Array, guess: Array) -> Wall | None:
    """If the bounces lie on one line, about square to `guess`, which the whole path keeps to one side of."""
    places, arriving, leaving = bounces.swapaxes(0, 1)
    height = np.ptp(position @ guess)
    normal = _normal(places, guess, height)
    coming, going, levels = arriving @ normal, -leaving @ normal, places @ normal
    restitution = float(coming @ going / (coming @ coming))
    misses = (going - restitution * coming) / np.linalg.norm(coming)
    stray = max(levels.std(), np.max(position @ normal) - levels.mean())
    if stray > _LEVEL * height or np.linalg.norm(misses) > _ALIKE or not 0 < restitution < 1.02:
        return None
    # A level floor pushes against the pull, though a slanted view may show it as a slope.
    resets = [_reset(arriving, leaving, push, normal, restitution) for push in (guess, normal)]
    reset = min(resets, key=lambda matrix: float(np.linalg.norm(leaving - arriving @ matrix.T)))
    event = Event(
        float(levels.mean()) + total(-k * Name(name) for k, name in zip(normal.tolist(), names, strict=True)),
        {
            f"{name}_dot": total(k * speed(other) for k, other in zip(row, names, strict=True))
            for name, row in zip(names, reset.tolist(), strict=True)
        },
    )
    stderr = float(np.linalg.norm(misses) / np.sqrt(len(misses) - 1)) if len(misses) > 1 else None
    return Wall(event, restitution, stderr, len(misses))


def _reset(arriving: Array, leaving: Array, push: Array, normal: Array, restitution: float) -> Array:
    """The map of the velocity at a wall that pushes one way, and keeps a share of the speed along it."""
    across = np.outer(push, normal) / (push @ normal)
    along = np.eye(len(push)) - across
    before, after = arriving @ along.T, leaving @ along.T
    grip = np.clip(np.sum(before * after) / (np.sum(before**2) or 1), 0, 1)
    return grip * along - restitution * across


def _normal(places: Array, guess: Array, height: float) -> Array:
    """Square to the line through the bounces, if they are far enough apart to show one; else `guess`."""
    _, lengths, axes = np.linalg.svd(places - places.mean(axis=0))
    if len(guess) == 1 or lengths[0] < height / 4:
        return guess
    return axes[-1] * np.sign(axes[-1] @ guess)


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-300)
