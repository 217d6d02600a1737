"""What to tell the user about a rig: why it is not "ok", what to record next, and what was left out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from vid2dae.engine.fit import Fit
from vid2dae.engine.verdict import LOST, NEAR, Fault
from vid2dae.expr.tree import as_node
from vid2dae.prepare.gaps import is_complete
from vid2dae.prepare.noise import estimate_noise
from vid2dae.series import TimeSeries
from vid2dae.systems.assembly import Finding
from vid2dae.systems.mechanics.camera import DISTORTIONS
from vid2dae.systems.mechanics.forces import FRICTIONS
from vid2dae.systems.mechanics.joints import Slide
from vid2dae.systems.mechanics.linkage import Linkage
from vid2dae.systems.mechanics.rigs import Rig
from vid2dae.systems.mechanics.study import Account


def is_worth_showing(account: Account) -> bool:
    verdict = account.verdict
    if account.is_given:
        return True
    if verdict is None or verdict.is_hopeless or account.objection:
        return False
    if not (account.rig and account.rig.swings):  # any smooth stroke is nearly a flight
        return account.is_ok or (account.predicts and account.miss < NEAR)
    # A swing that is nearly predicted is worth a look.
    is_most = account.share > 0.5
    is_guided = is_most and any(joint.shape or joint.is_angle for joint in account.group)
    return (account.predicts and (is_most or verdict.miss < LOST)) or (is_guided and verdict.miss < 5 * NEAR)


def failure(account: Account, series: TimeSeries, is_alone: bool) -> str:
    """The stage that failed, and what to try."""
    columns = ", ".join(series.labels.get(name, name) for joint in account.group for name in joint.columns)
    subject = "The equations are not established" if is_worth_showing(account) else "No equation of motion"
    reason = account.objection or (account.verdict.reason if account.verdict else "")
    return f"{subject}{'' if is_alone else f' for {columns}'}: {reason}. {_cause(account)}".rstrip()


def _cause(account: Account) -> str:
    rig, verdict = account.rig, account.verdict
    if not (rig and verdict):
        return ""
    samples = verdict.fit.samples
    if account.objection and verdict.miss < NEAR:
        run = max(samples.series.runs(), key=lambda rows: rows.stop - rows.start)
        start, end = samples.series.t[run][[0, -1]]
        return (
            f"If other forces act in the rest, add --start {start:.3g} --end {end:.3g} for a video, "
            "or trim a table to those times."
        )
    if account.predicts:
        rivals = [entry.fit for entry in verdict.ranking[1:2] if verdict.fault is Fault.RIVALLED]
        return advice(rig, verdict.fit, *rivals) if rivals else "Record a longer motion, or several."
    jitter = float(np.max(np.median(estimate_noise(samples.series), axis=0) / samples.spread))
    if jitter > 2 * NEAR:
        return f"The track jumps by {jitter:.0%} of the motion between samples, as if off its marker."
    if any(joint.shape for joint in rig.joints):
        return "The path keeps to its curve, but not the pace of a free motion: a hand may guide it."
    return "The path keeps to no curve, and is neither a free flight nor an oscillation about one point."


def advice(rig: Rig, fit: Fit, rival: Fit) -> str:
    differing = {name.partition(" on ")[0] for name in fit.system.chosen ^ rival.system.chosen}
    if rig.camera and (differing & DISTORTIONS or fit.system.states != rival.system.states):
        return "To tell this from perspective, film square on from farther away, or give --plane."
    if rig.swings and differing <= set(FRICTIONS):
        return "To tell the kinds of friction apart, record until the motion has lost two thirds of its size."
    if rig.swings and len(rig.names) > 1:
        return "To settle it, record releases from several different positions."
    if rig.swings and rig.joints[0].is_angle:
        return "To settle it, record a wide swing (over 40°) until it has died down to half."
    return "To settle it, record a longer motion over a wider range of speeds."


def notes(series: TimeSeries, cleaned: TimeSeries, linkage: Linkage) -> Iterator[str]:
    if fixed := ", ".join(series.labels.get(name, name) for name in linkage.fixed):
        yield f"{fixed} hardly move, and are taken as fixed."
    for rider, leader in linkage.riders:
        yield f"({', '.join(rider.columns)}) and ({', '.join(leader)}) are on one rigid body."
    if carried := ", ".join(linkage.carried):
        leaders = ", ".join(leader for leader, _ in linkage.carried.values())
        yield f"({carried}) and ({leaders}) are on one rigid body, which does not turn."
    if count := int((np.isnan(cleaned.values) & np.isfinite(series.values)).any(axis=1).sum()):
        yield f"{count} of {len(series)} samples were set aside as outliers."


def caveats(rig: Rig, finding: Finding, cleaned: TimeSeries) -> Iterator[str]:
    """What the user should know even though the equations hold."""
    fit, verdict = finding.fit, finding.verdict
    samples, chosen = fit.samples, fit.system.chosen
    if "tilt" in chosen:
        yield "The camera is not square on. Its perspective was fitted together with the equations."
    if "drift" in chosen and rig.camera:
        centre = [as_node(value) for value in rig.camera.centre]
        reach = np.ptp(fit.along(rig.camera.shown(centre)), axis=0).max()
        unit = cleaned.units.get(rig.columns[0], "data units")
        yield f"The picture or the pivot drifts by {reach:.2g} {unit}, which was allowed for."
    if "loop" in chosen:
        yield "The marker goes out and back by slightly different paths, as a bob that leaves its plane does."
    moved = samples.series.values - cleaned.select(rig.columns).values[finding.rows]
    if np.any(np.abs(np.sin(np.nan_to_num(moved) * getattr(rig.joints[0], "gain", 1) / 2)) > 1e-9):
        yield "The sensor's zero differs between runs. Each was moved to the first run's."
    yield from _left_out(rig, finding, cleaned)
    if samples.distrust is not None and len(poor := samples.series.t[samples.distrust > 2.5]):
        yield (
            f"Between {poor[0]:.3g} and {poor[-1]:.3g}, some stretches fit far worse than the rest and "
            "count for less. Check the track and the frame times there."
        )
    if not rig.swings or rig.is_chain:
        return
    if verdict.miss > 2 * NEAR and not verdict.fault:
        yield (
            f"Predictions miss {verdict.miss:.0%} of the motion, beyond the noise, so the coefficients are "
            "averages. A firm pivot and camera would help."
        )
    if (
        type(rig.joints[0]) is Slide
        and len(rig.joints) == 1
        and abs(np.sin(rig.joints[0].geometry["heading"])) < 0.7
    ):
        yield (
            "The path cannot be told from a straight line. If this is a pendulum on a shallow arc, the "
            "stiffness is its g/l, but its pivot, and sin θ against θ, need a wider swing."
        )


def _left_out(rig: Rig, finding: Finding, cleaned: TimeSeries) -> Iterator[str]:
    """The longest stretches outside the runs, each with the reason."""
    own, labels = cleaned.select(rig.columns), finding.fit.samples.series.run
    inside = np.zeros(len(own), bool)
    for run in range(labels[-1] + 1):
        inside[finding.rows[labels == run][0] : finding.rows[labels == run][-1] + 1] = True
    rows, reasons = np.flatnonzero(~inside & is_complete(own.values)), []
    breaks = np.flatnonzero((np.diff(np.cumsum(inside)[rows]) > 0) | (np.diff(own.run[rows]) > 0)) + 1
    for part in sorted(sorted(np.split(rows, breaks), key=len)[-4:], key=lambda part: part[:1].tolist()):
        if len(part) >= max(3, len(own) // 100):
            is_still = np.all(own.values[part].std(axis=0) < 2 * NEAR * finding.fit.samples.spread)
            start, end = own.t[part[[0, -1]]]
            reasons.append(f"{start:.3g} to {end:.3g} ({'still' if is_still else 'other forces act'})")
    if reasons:
        yield f"Left out: {', '.join(reasons)}."


def unused_runs(series: TimeSeries, shown: Sequence[tuple[Rig, Finding]]) -> Iterator[str]:
    used = {run for _, finding in shown for run in series.run[finding.rows].tolist()}
    if used and (unused := [str(run + 1) for run in range(series.run[-1] + 1) if run not in used]):
        yield (
            f"Left out, as not sharing the others' constraint and law: run {', '.join(unused)}. "
            "If the camera or the rig changed in between, analyse the inputs one by one (--each)."
        )
