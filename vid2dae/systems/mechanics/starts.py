"""Where a rig's fit starts: a path through the samples, and the dynamics finder's terms along it."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from vid2dae.engine.fit import Fit, inverse
from vid2dae.engine.samples import Samples
from vid2dae.errors import InputError
from vid2dae.expr.program import Program
from vid2dae.expr.terms import ONE, Term, cos
from vid2dae.expr.tree import Node, names_in, spell, substituted
from vid2dae.prepare.gaps import is_complete
from vid2dae.prepare.noise import estimate_noise
from vid2dae.series import Array, Indices, TimeSeries
from vid2dae.sodas.dynamics import DynamicsFinder, WeakForms
from vid2dae.sodas.library import custom
from vid2dae.systems.mechanics import forces
from vid2dae.systems.mechanics.curves import turns
from vid2dae.systems.mechanics.forces import Force
from vid2dae.systems.mechanics.joints import coordinates
from vid2dae.systems.mechanics.linkage import TOLERANCE
from vid2dae.systems.mechanics.rigs import Rig, loose

# A chain may be chaotic, so its simulations start this short and end this long, in periods.
CHAIN_MEMORY = (0.25, 4.0)


def begin(rig: Rig, samples: Samples, method: str) -> Fit:
    """The unfitted path through the samples, with the terms that the weak form finds along it."""
    seen = coordinates(rig.plane(samples.series), rig.joints)
    seen = seen.with_columns(seen.columns | dict(samples.inputs))
    noise = np.maximum(np.median(estimate_noise(seen), axis=0), 1e-5 * np.nanstd(seen.values, axis=0))
    forms = WeakForms(seen, noise)
    path = np.hstack([_filled(seen, forms[name], forms[f"{name}_dot"]) for name in rig.names])
    values = _proposed(rig, seen, noise, method)
    replaced = {f"{f.instead_of} on {f.of}" for f in rig.forces if f.coefficient in values}
    expected = (f for f in rig.forces if f.is_expected and f.coefficient not in replaced)
    given = [
        *(expected if method == "auto" or not values else ()),
        *(f for f in rig.forces if f.option == "drive"),
    ]
    chosen = {f.option or f.coefficient for f in rig.forces if f.coefficient in values or f in given}
    chosen |= {"tilt", "steep view"} if rig.camera and any(rig.camera.squash) else set()
    for arm in (joint for joint in rig.joints if joint.columns in rig.aims):
        off = np.linalg.norm([rig.system.parameters[arm.parameter(axis)].value for axis in "xy"])
        chosen |= {loose(arm)} if off > TOLERANCE * arm.geometry["length"] else set()
    sweeps = max(sum(turns(seen[j.name][run], j.is_angle) for run in seen.runs()) for j in rig.joints)
    period = min(2 * len(samples) / (sweeps + 1), samples.longest) if rig.swings else 10 * samples.longest
    if rig.joints[0].is_angle and not rig.swings:  # a wrong torque soon loses count of the turns
        period = len(samples) / (1 + np.ptp(path[:, 0]) / (2 * np.pi))
    memory = max(period * (CHAIN_MEMORY[0] if rig.is_chain else 1), 4.0)
    return replace(Fit.begin(rig.system.choosing(chosen), samples, path, memory), values=values)


def as_sinusoid(rig: Rig, start: Fit) -> Fit:
    """Another start for one coordinate, for gaps that hide the turns and leave the weak form blind."""
    series, path = start.samples.series, start.path.copy()
    known = is_complete(series.values)
    runs = [run.start + np.flatnonzero(known[run]) for run in series.runs() if known[run].sum() > 3]
    tried = np.pi / start.samples.step * np.linspace(0, 0.8, min(8 * start.samples.longest, 1000))[1:]

    def fitted(rows: Indices, frequencies: Array) -> tuple[Array, Array]:
        phases = np.outer(frequencies, series.t[rows])
        design = np.stack([np.cos(phases), np.sin(phases), np.ones(phases.shape)], axis=2)
        moments = design.mT @ path[rows, :1]
        weights = inverse(design.mT @ design) @ moments
        return weights[..., 0], np.sum(weights * moments, axis=(1, 2))

    frequency = float(tried[np.argmax(sum(fitted(rows, tried)[1] for rows in runs))])
    for rows in runs:
        a, b, level = fitted(rows, np.array([frequency]))[0][0]
        span = slice(rows[0], rows[-1] + 1)
        wave = complex(a, -b) * np.exp(1j * frequency * series.t[span])
        path[span] = np.column_stack([level + wave.real, -frequency * wave.imag])
    spring = next(force.coefficient for force in rig.forces if force.marks and force.is_expected)
    system = start.system.choosing(start.system.chosen - {f.coefficient for f in rig.forces} | {spring})
    memory = max(2 * np.pi / (frequency * start.samples.step), 4.0)
    return replace(Fit.begin(system, start.samples, path, memory), values={spring: frequency**2})


def _proposed(rig: Rig, seen: TimeSeries, noise: Array, method: str) -> dict[str, float]:
    """The coefficients of the ordinary forces that the dynamics finder picks."""
    guesses = {name: parameter.value for name, parameter in rig.system.parameters.items()}
    ordinary = [force for force in rig.forces if force.is_plain_to_see]
    owners: dict[str, dict[Term, Force | None]] = {}
    for joint in rig.joints:
        for name, stem in zip(joint.names, joint.stems, strict=True):
            # This takes up any error in the point of rest.
            owners[name] = {cos(name) if stem == "theta" else ONE: None} if rig.swings else {}
            if name in (inertial := forces.kinematics(joint)):
                owners[name] = {_term(substituted(inertial[name], guesses)): None}
            owners[name] |= {
                _term(substituted(f.terms[name], guesses)): f for f in ordinary if name in f.terms
            }
    found: dict[str, float] = {}
    with suppress(InputError):
        libraries = {name: list(terms) for name, terms in owners.items()}
        table = seen.with_columns(seen.columns | {"t": seen.t})
        finder = DynamicsFinder(libraries, order=2, method=method, noise=np.append(noise, 0)).fit(table)
        for name, motion in finder.equations_.items():
            for term, value in zip(motion.terms, motion.coefficients.tolist(), strict=True):
                if (force := owners[name][term]) and (value > 0 or not force.positive):
                    found.setdefault(force.coefficient, value)
    # Of two alternatives the stronger goes first, with the strength of both.
    for force in (force for force in ordinary if force.coefficient in found):
        if (other := f"{force.instead_of} on {force.of}") in found:
            weaker, stronger = sorted((other, force.coefficient), key=found.__getitem__)
            found[stronger] += found.pop(weaker)
    return found


def _term(node: Node) -> Term:
    """An expression as a term of the finder's library."""
    if not (names := sorted(names_in(node))):
        return ONE
    program = Program([node], names)
    return custom(spell(node), lambda *columns: program(np.array(columns))[0], names)


def _filled(seen: TimeSeries, position: Array, velocity: Array) -> Array:
    """(n, 2) a coordinate and its velocity, bridged by cubics where they are not known."""
    from scipy.interpolate import CubicHermiteSpline

    result = np.column_stack([position, velocity])
    for run in seen.runs():
        t, table = seen.t[run], result[run]
        if (measured := np.isfinite(table[:, 0])).sum() > 1:
            rough = np.gradient(table[measured, 0], t[measured])
            table[measured, 1] = np.where(np.isfinite(table[measured, 1]), table[measured, 1], rough)
            if not measured.all():
                cubic = CubicHermiteSpline(t[measured], *table[measured].T)
                table[~measured] = np.column_stack([cubic(t[~measured]), cubic(t[~measured], 1)])
    return np.nan_to_num(result)
