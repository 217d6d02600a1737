"""Whether equations have earned the status "ok", and what the data leave open."""

from collections.abc import Iterator

import numpy as np

from vid2dae.model.parts import Alternative
from vid2dae.systems.mechanics.analysis import Analysis
from vid2dae.systems.mechanics.joints import Arm, ObliqueArm, Slide
from vid2dae.systems.mechanics.library import Role
from vid2dae.systems.mechanics.prediction import HOLDS, tolerance

# Periods for which a prediction must hold. A practised hand keeps time for three; chaos allows under one.
_STEADY_PERIODS, _FADING_PERIODS, _CHAOTIC_PERIODS = 5.0, 1.5, 0.3
_CLOSE = 0.025  # share of the motion that a brief record, or an unusual term, may leave unexplained
_STRAIGHT = 0.003  # the same, for motion that is called uniform
_BEND = 0.08  # share of its departure from uniform motion that a flight may leave unexplained
_FLIGHT = 25.0  # that departure over the residual, for a flight that is only part of the record
_CLEAR_OF_NOISE, _BRIEFLY_CLEAR_OF_NOISE = 3.0, 25.0  # RMS motion over white noise
_ROUGH = 0.04  # share of the motion missed that the user should hear of
_POOR = 2.5  # distrust of a stretch that the user should hear of
_SHARP = 0.25  # relative standard error beyond which a main coefficient says nothing
_OUTSIDE = "a hand, chance or a force outside the library may be driving it"


def objection(analysis: Analysis) -> str | None:
    """Why these equations cannot be trusted, or None."""
    solution, prediction = analysis.solution, analysis.prediction
    terms = solution.equations.terms
    if _clearance(analysis) < _CLEAR_OF_NOISE:
        return "the motion is hardly larger than the noise"
    is_chain = solution.equations.is_chain
    needed = _CHAOTIC_PERIODS if is_chain else _FADING_PERIODS if _fades(analysis) else _STEADY_PERIODS
    is_brief = periods_followed(analysis) < needed
    if prediction.error > tolerance(solution) or (prediction.restarted and is_brief):
        return f"the best equation soon loses the motion; {_OUTSIDE}"
    if is_brief and (reason := _too_brief(analysis)):
        return reason
    if len(analysis.joints) == 1 and _is_odd(analysis) and prediction.error > _CLOSE:
        return f"only unusual terms come near the motion, and they miss by {prediction.error:.0%}; {_OUTSIDE}"
    unusual = [c.equation for c in terms if c.role is Role.UNUSUAL]
    if len(unusual) > len(set(unusual)) or (unusual and isinstance(analysis.joints[0], ObliqueArm)):
        return f"only a heap of unusual terms comes near the motion; {_OUTSIDE}"
    if analysis.held_out and (later := analysis.held_out[1].error) > 4 * HOLDS:
        return f"an equation fitted to the first part misses the rest by {later:.0%}"
    main = solution.equations.positional
    if np.any(solution.fit.stderr[main] > _SHARP * np.abs(solution.coefficients[main])):
        return (
            "the motion is too brief or too uniform to fix the coefficients; record more, from other starts"
        )
    return None


def periods_followed(analysis: Analysis) -> float:
    """For how many oscillations a simulation holds: a chain's slowest, or else the quickest."""
    equations, frequencies = analysis.solution.equations, analysis.solution.frequencies
    if not len(frequencies):
        return 0.0
    mode = 0 if equations.is_chain else -1
    return float(analysis.prediction.horizon * frequencies[mode] / (2 * np.pi))


def _clearance(analysis: Analysis) -> float:
    return float(np.max(analysis.solution.motion / (analysis.solution.white + 1e-300)))


def _is_odd(analysis: Analysis) -> bool:
    pairs = zip(analysis.solution.equations.terms, analysis.solution.coefficients, strict=True)
    return any(c.role is Role.UNUSUAL or (c.role is Role.FRICTION and k > 0) for c, k in pairs)


def _fades(analysis: Analysis) -> bool:
    """Whether one swing dies down steadily, which a hand does not imitate by accident."""
    solution = analysis.solution
    if len(analysis.joints) > 1 or not any(c.role is Role.FRICTION for c in solution.equations.terms):
        return False
    longest = solution.samples.run == np.argmax(np.bincount(solution.samples.run))
    sizes = [part.std() for part in np.array_split(solution.samples.values[longest, 0], 4)]
    return bool(np.all(np.diff(sizes) < 0) and sizes[-1] < sizes[0] / 2)


def _too_brief(analysis: Analysis) -> str | None:
    """Any smooth motion obeys some law for a moment, so a brief fit must be plain, close and unselective."""
    solution = analysis.solution
    terms, first = solution.equations.terms, analysis.joints[0]
    chance = 4 * np.sqrt(2 / len(solution.samples.t)) * np.mean((solution.white / solution.motion) ** 2)
    error = np.sqrt(max(analysis.prediction.error**2 - chance, 0))
    is_constant = bool(terms) and not any(c.term.variables for c in terms)
    if _clearance(analysis) < _BRIEFLY_CLEAR_OF_NOISE:
        return "the motion is too brief for its noise"
    # Among many short pieces, a few always share a slight bend. A flight's is far above the residual.
    is_flight = is_constant and _bend(analysis) > _FLIGHT * np.max(solution.scatter / solution.motion)
    if analysis.free_share < 0.6 and not (is_flight or isinstance(first, Arm)):
        return f"only short pieces of the motion follow any one law; {_OUTSIDE}"
    if solution.equations.positional:
        is_plain = not _is_odd(analysis) and not any(c.role is Role.COUPLING for c in terms)
        is_proven = (is_plain and first.is_angle) or periods_followed(analysis) > (1 if is_plain else 2)
        limit = (
            _CLOSE * max(1, periods_followed(analysis) / 2)
            if is_proven
            else _STRAIGHT / 3 * (analysis.free_share > 0.9)
        )
    else:
        limit = max(min(_BEND * _bend(analysis) * (1 if is_constant else 0.5), _CLOSE), _STRAIGHT)
    if error >= (limit if analysis.free_share > 0.5 else limit / 2):
        return f"the best equation misses by {error:.1%}, too much for so brief a motion; {_OUTSIDE}"
    return None


def _bend(analysis: Analysis) -> float:
    """The fitted motion's RMS departure from uniform motion, as a share of the whole."""
    samples, states = analysis.solution.samples, analysis.solution.fit.states[: len(analysis.joints)]
    squares = 0.0
    for rows in samples.runs():
        lines = np.linalg.qr(np.vander(samples.t[rows] - samples.t[rows[0]], 2))[0]
        path = states[:, rows].T / analysis.solution.motion
        squares += np.sum((path - lines @ (lines.T @ path)) ** 2)
    return float(np.sqrt(squares / states.size))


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
    joint, *others = analysis.joints
    if analysis.prediction.error > _ROUGH and not analysis.solution.equations.is_chain:
        yield (
            f"The simulation misses {analysis.prediction.error:.0%} of the motion, beyond the noise. "
            "A weaker force or a distortion of the picture is unaccounted for."
        )
    samples = analysis.solution.samples
    if samples.distrust is not None and len(poor := samples.t[samples.distrust > _POOR]):
        yield (
            f"Between {poor[0]:.3g} and {poor[-1]:.3g}, some stretches fit far worse than the rest and "
            "count for less. Check the track and the frame times there."
        )
    periods = periods_followed(analysis)
    if others or not periods:
        return
    if isinstance(joint, Slide):
        yield (
            "The path cannot be told from a straight line. If this is a pendulum on a shallow arc, the "
            "stiffness is its g/l, but its pivot, and sin θ against θ, need a wider swing."
        )
    if analysis.prediction.restarted and periods < _STEADY_PERIODS:
        yield "The swing is not steady, so the coefficients are averages. A firm pivot and camera would help."
