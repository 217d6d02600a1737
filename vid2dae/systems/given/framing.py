"""Fitting a user's equations in the coordinates that mechanics finds, such as a pendulum's angle."""

from dataclasses import replace

import numpy as np

from vid2dae.engine.fit import Fit
from vid2dae.engine.samples import Samples
from vid2dae.engine.score import rank
from vid2dae.engine.solver import solve
from vid2dae.engine.system import System
from vid2dae.errors import InputError
from vid2dae.expr.tree import Name, names_in, substituted
from vid2dae.model import Model
from vid2dae.series import TimeSeries
from vid2dae.systems import assembly
from vid2dae.systems.given.explanation import NO_FIT, explained
from vid2dae.systems.given.fitting import Given, stated
from vid2dae.systems.given.search import search, whole_runs
from vid2dae.systems.mechanics.discovery import framed
from vid2dae.systems.options import Options


def fit(series: TimeSeries, given: Given, options: Options) -> Model:
    """The model of a rig with the user's dynamics. Its geometry and the camera are fitted with them."""
    for each in (each for each in given.statements if each.time is not None):
        each.refuse("the free motion is found in the data; to fix its start, use --initial")
    driving = [name for name in series.names if name in options.inputs]
    columns = dict.fromkeys([*sorted(given.states), *driving], series.t)
    law, notes = stated(given, replace(series.with_columns(columns), conditions={}), options)
    for name in (name for name in law.parameters if name in series.names and name not in given.guesses):
        raise InputError(
            f"{name} is a column; write the equations in coordinates alone, or add --inputs {name}"
        )
    law = _second_order(law)
    frame = framed(series, options, list(law.dynamics))
    rig = frame.fit
    seen = rig.samples.series.with_columns(
        {name: rig.path[:, rig.system.states.index(name)] for name in law.dynamics}
    )
    noise = np.broadcast_to(
        [rig.scale[rig.system.states.index(name)] for name in law.dynamics], seen.values.shape
    )
    inputs = {name: rig.samples.inputs[name] for name in law.inputs}
    with np.errstate(all="ignore"):
        outcome = search(law, Samples(seen, noise * 1.0, inputs), given.all_guesses)
        fits = [_in_rig(rig, entry.fit) for entry in outcome.ranking]
        fits[:1] = map(whole_runs, fits[:1])
        fits[1:] = (solve(replace(fit, samples=fits[0].samples, memory=fits[0].memory)) for fit in fits[1:])
        model = explained(
            replace(outcome, ranking=rank(fits) if fits else []), frame.finish, tuple(law.parameters)
        )
    return given.recorded_in(model or assembly.assemble("mechanics", series, [], [NO_FIT]), notes)


def _second_order(law: System) -> System:
    """With each pair such as `theta' = omega; omega' = ...` as one equation. Anything else is refused."""
    dynamics = dict(law.dynamics)
    speeds = {
        rate.name: name
        for name, (order, rate) in dynamics.items()
        if order == 1
        and isinstance(rate, Name)
        and rate.name != name
        and dynamics.get(rate.name, (0,))[0] == 1
    }
    dynamics |= {name: (2, dynamics.pop(speed)[1]) for speed, name in speeds.items()}
    swap = {
        speed + end: Name(name + more)
        for speed, name in speeds.items()
        for end, more in (("", "_dot"), ("_dot", "_ddot"))
    }
    if law.constraints or any(order != 2 for order, _ in dynamics.values()):
        raise InputError(
            "no equation is about a column, so they were taken to be in the coordinates of the motion. There "
            "each needs one of second order and no constraint, as in theta'' = -k*sin(theta)"
        )
    return replace(
        law,
        dynamics={name: (2, substituted(rate, swap)) for name, (_, rate) in dynamics.items()},
        observed={name: Name(name) for name in dynamics},
        initial={
            f"{speeds[name]}_dot" if name in speeds else name: start for name, start in law.initial.items()
        },
    )


def _in_rig(rig: Fit, law: Fit) -> Fit:
    """The rig's fit with the law's dynamics and values in place of its own forces."""
    system = rig.system
    shapes = (*system.observed.values(), *(n for e in system.events for n in (e.trigger, *e.resets.values())))
    kept = set().union(*map(names_in, shapes)) & system.parameters.keys()
    if taken := sorted(kept & law.system.parameters.keys()):
        raise InputError(f"the rig's geometry has a parameter called {taken[0]}; give yours another name")
    options = {
        key: replace(option, parameters=own)
        for key, option in system.options.items()
        if (own := tuple(name for name in option.parameters if name in kept))
    }
    system = replace(
        system,
        dynamics={name: law.system.dynamics[name] for name in system.dynamics},
        parameters={
            **{name: p for name, p in system.parameters.items() if name in kept},
            **law.system.parameters,
        },
        inputs=law.system.inputs,
        initial=law.system.initial,
        options=options,
        chosen=system.chosen & frozenset(options),
    )
    values = {name: rig[name] for name in kept} | {name: law[name] for name in law.system.parameters}
    return replace(rig, system=system, values=values, converged=False)
