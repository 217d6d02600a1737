"""Whether equations have earned the status "ok", and what the data leave open."""

from collections.abc import Iterator

import numpy as np

from vid2dae.model.parts import Alternative
from vid2dae.systems.mechanics.analysis import Analysis
from vid2dae.systems.mechanics.joints import Slide
from vid2dae.systems.mechanics.library import Role
from vid2dae.systems.mechanics.prediction import HOLDS

# Periods for which a prediction must hold. A hand keeps time for two or three; chaos allows under one.
_STEADY_PERIODS, _CHAOTIC_PERIODS = 5.0, 0.5
# Anything smooth fits a short record roughly, and odd terms fit anything: these must fit closely.
_CLOSE = 0.025
_CLEAR_OF_NOISE = 3.0  # RMS motion over white noise
_SHARP = 0.25  # relative standard error beyond which a main coefficient says nothing


def objection(analysis: Analysis, time_unit: str) -> str | None:
    """Why these equations cannot be trusted, or None."""
    solution, prediction = analysis.solution, analysis.prediction
    terms = solution.equations.terms
    if np.max(analysis.size / (solution.white + 1e-300)) < _CLEAR_OF_NOISE:
        return "the motion is hardly larger than the noise"
    hand = "a hand, chance or a force outside the library may be driving it"
    swings = len(solution.equations.modes(solution.coefficients, analysis.size)) > 0
    periods = prediction.horizon / analysis.period if swings else 0.0
    needed = _CHAOTIC_PERIODS if any(term.inertia for term in terms) else _STEADY_PERIODS
    if prediction.restarted and periods < needed:
        return f"the best equation follows the motion for only {prediction.horizon:.2g} {time_unit or 's'}; {hand}"
    odd = any(
        c.role is Role.UNUSUAL or (c.role is Role.FRICTION and k > 0 and len(analysis.joints) == 1)
        for c, k in zip(terms, solution.coefficients, strict=True)
    )
    if periods < needed or (odd and len(analysis.joints) == 1):
        limit = _CLOSE if analysis.free_share > 0.5 else _CLOSE / 2
        if prediction.error > limit:
            return f"the best equation misses the motion by {prediction.error:.0%}, too much for so brief or odd a fit; {hand}"
    if prediction.error > 1.5 * HOLDS:
        return f"the best equation misses the motion by {prediction.error:.0%}; {hand}"
    if (
        analysis.held_out
        and analysis.held_out[1].error > 4 * HOLDS
        and analysis.held_out[1].error > 4 * prediction.error
    ):
        return f"an equation fitted to the first part misses the rest by {analysis.held_out[1].error:.0%}"
    main = [i for i, c in enumerate(terms) if c.role is Role.BASIC and c.term.variables]
    if any(solution.fit.stderr[i] > _SHARP * abs(solution.coefficients[i]) for i in main):
        return "the motion is too brief or too uniform to fix the coefficients; record more of it, from other starts"
    return None


def alternatives(analysis: Analysis) -> Iterator[Alternative]:
    """The runner-up equations, each with what would settle it."""
    solution = analysis.solution
    for rival in solution.rivals[:2]:
        (dropped,) = (solution.library[j] for j in set(solution.support) - set(rival.support))
        (added,) = (solution.library[j] for j in set(rival.support) - set(solution.support))
        if dropped.role is added.role is Role.FRICTION:
            advice = (
                "To tell the kinds of friction apart, film until the motion has lost two thirds of its size."
            )
        elif len(analysis.joints) > 1:
            advice = "To settle it, film releases from several different positions."
        elif analysis.joints[0].is_angle:
            advice = "To settle it, film a wide swing (over 40°) until it has died down to half."
        else:
            advice = "To settle it, film a longer motion over a wider range of speeds."
        written = rival.equations.written(rival.coefficients, None)
        yield Alternative((written[dropped.equation],), advice)


def caveats(analysis: Analysis) -> Iterator[str]:
    """What the user should know even though the equations hold."""
    (joint, *others), solution = analysis.joints, analysis.solution
    if (
        not others
        and isinstance(joint, Slide)
        and len(solution.equations.modes(solution.coefficients, analysis.size))
    ):
        yield (
            "The path cannot be told from a straight line. If this is a pendulum on a shallow arc, the stiffness "
            "is its g/l, but its pivot, and sin θ against θ, need a wider swing."
        )
