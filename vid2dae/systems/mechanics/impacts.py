"""A floor or a bumper, from where consecutive flights meet."""

from dataclasses import dataclass

import numpy as np

from vid2dae.engine.fit import Fit
from vid2dae.engine.system import Event
from vid2dae.expr.tree import Name, total
from vid2dae.series import Array
from vid2dae.systems.mechanics.forces import speed

# Bounces are off one floor if they lie on it, and their restitutions agree, to within these shares.
_LEVEL, _ALIKE = 0.05, 0.15


@dataclass(frozen=True)
class Floor:
    """The event, with the coefficient of restitution and its standard error over so many `bounces`."""

    event: Event
    restitution: float
    stderr: float | None
    bounces: int


def find_floor(fit: Fit) -> Floor | None:
    """For flights under one steady pull, if each run is thrown back against it where the one before ends."""
    names, t = list(fit.system.dynamics), fit.samples.series.t
    position, velocity = fit.path[:, ::2], fit.path[:, 1::2]
    pull = fit.along([node for _, node in fit.system.dynamics.values()])
    down = pull.mean(axis=0) / (np.linalg.norm(pull.mean(axis=0)) or np.nan)
    bounces = []
    for after in np.flatnonzero(fit.samples.place == 0)[1:]:
        # Each flight is carried on to where they meet, by Newton's method from the middle of the gap.
        ends, moment = [after - 1, after], (t[after - 1] + t[after]) / 2
        for _ in range(4):
            lag = (moment - t[ends])[:, None]
            places, speeds = (
                position[ends] + lag * (velocity[ends] + lag * pull[ends] / 2),
                velocity[ends] + lag * pull[ends],
            )
            moment -= (places[0] - places[1]) @ down / ((speeds[0] - speeds[1]) @ down)
        in_gap = t[after - 1] - fit.samples.step < moment < t[after] + fit.samples.step
        if in_gap and speeds[0] @ down > 0 > speeds[1] @ down:
            bounces.append((places.mean(axis=0), *speeds))
    if not bounces or 2 * len(bounces) < fit.mesh.run[-1]:
        return None
    places, arriving, leaving = np.array(bounces).swapaxes(0, 1)
    height = np.ptp(position @ down)
    normal = _normal(places, down, height)
    coming, going, levels = arriving @ normal, -leaving @ normal, places @ normal
    restitution = float(coming @ going / (coming @ coming))
    misses = (going - restitution * coming) / np.linalg.norm(coming)
    if levels.std() > _LEVEL * height or np.linalg.norm(misses) > _ALIKE or not 0 < restitution < 1.02:
        return None
    # A level floor pushes against the pull, though a slanted view may show it as a slope.
    resets = [_reset(arriving, leaving, push, normal, restitution) for push in (down, normal)]
    reset = min(resets, key=lambda matrix: float(np.linalg.norm(leaving - arriving @ matrix.T)))
    event = Event(
        float(levels.mean()) + total(-k * Name(name) for k, name in zip(normal.tolist(), names, strict=True)),
        {
            f"{name}_dot": total(k * speed(other) for k, other in zip(row, names, strict=True))
            for name, row in zip(names, reset.tolist(), strict=True)
        },
    )
    stderr = float(np.linalg.norm(misses) / np.sqrt(len(misses) - 1)) if len(misses) > 1 else None
    return Floor(event, restitution, stderr, len(misses))


def _reset(arriving: Array, leaving: Array, push: Array, normal: Array, restitution: float) -> Array:
    """The map of the velocity at a floor that pushes one way, and keeps a share of the speed along it."""
    across = np.outer(push, normal) / (push @ normal)
    along = np.eye(len(push)) - across
    before, after = arriving @ along.T, leaving @ along.T
    grip = np.clip(np.sum(before * after) / (np.sum(before**2) or 1), 0, 1)
    return grip * along - restitution * across


def _normal(places: Array, down: Array, height: float) -> Array:
    """Square to the line through the bounces, if they are far enough apart to show one; else `down`."""
    _, lengths, axes = np.linalg.svd(places - places.mean(axis=0))
    if len(down) == 1 or lengths[0] < height / 4:
        return down
    return axes[-1] * np.sign(axes[-1] @ down)
