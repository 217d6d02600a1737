"""The best account of each group of joints: which of its samples are free motion, and under what law."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vid2dae.engine import errors
from vid2dae.engine.fit import Fit
from vid2dae.engine.samples import Samples
from vid2dae.engine.score import Ranked, contest, rank, select, settle
from vid2dae.engine.solver import solve
from vid2dae.engine.verdict import LOST, NEAR, Fault, Verdict, beyond_noise, judge
from vid2dae.prepare.gaps import is_complete
from vid2dae.prepare.noise import estimate_noise, is_random_walk
from vid2dae.series import Indices, Mask, TimeSeries
from vid2dae.systems.mechanics import offers
from vid2dae.systems.mechanics.camera import DISTORTIONS
from vid2dae.systems.mechanics.cleaning import standstill
from vid2dae.systems.mechanics.flights import SHORTEST_RUN
from vid2dae.systems.mechanics.free_motion import tidied, with_local_trust
from vid2dae.systems.mechanics.impacts import Floor, find_floor
from vid2dae.systems.mechanics.joints import Arm, Free, Joint, String, coordinates, named
from vid2dae.systems.mechanics.linkage import Guide, Linkage, find_guide
from vid2dae.systems.mechanics.rigs import CHAIN_MEMORY, Rig, rig_of
from vid2dae.systems.mechanics.selections import selections, share_of, spanned, thinned
from vid2dae.systems.options import Options

# Shares of the motion: what a tracker may be off by in any pattern, and a miss that leaves no room for
# a richer rig.
_BIAS, _TIGHT = 4e-3, 5e-3
# A bob that leaves its plane is missed by more than this share, if that matters.
_STRAYS = 0.03
# A lab has no use for an acceleration or a stiffness with a larger relative error.
_ROUGHEST = 0.06
# Among many short pieces a few always fit some law. So an account of less than this share of the motion
# must hold so many turns in one run, or be a flight whose bend is so many times its residual.
_MOST_OF_IT, _ENOUGH_TURNS, _CLEAR_BEND = 0.7, 8, 40.0


@dataclass(frozen=True, eq=False)
class Account:
    """A group's rig, judged on `rows` of the series, which hold `share` of its motion.

    `objection` says why it is not "ok", where the verdict does not. `is_given` marks a user's own dynamics.
    """

    group: Sequence[Joint]
    rig: Rig | None = None
    verdict: Verdict | None = None
    rows: Indices | None = None
    share: float = 0.0
    objection: str = ""
    floor: Floor | None = None
    is_given: bool = False

    @property
    def is_ok(self) -> bool:
        return self.verdict is not None and not self.verdict.fault and not self.objection

    @property
    def predicts(self) -> bool:
        """Whether it predicts the motion, though perhaps no better than others do."""
        faults = (None, Fault.RIVALLED, Fault.VAGUE)
        return self.verdict is not None and self.verdict.fault in faults and not self.objection

    @property
    def miss(self) -> float:
        return _miss(self.verdict.fit) if self.verdict else np.inf


@dataclass(frozen=True)
class Accountant:
    """`names` are the user's own for the coordinates, if they fit."""

    series: TimeSeries
    linkage: Linkage
    options: Options
    names: Sequence[str] = ()

    def accounts(self) -> list[Account]:
        """One for each group, or one for all if forces between them explain what they miss apart."""
        groups = self.linkage.groups()
        apart = [self._best(group) for group in groups]
        joints = [joint for group in groups for joint in group]
        is_mixed = len({joint.columns[0] in sum(self.linkage.markers, ()) for joint in joints}) > 1
        # What passes for a drive on one body may be the pull of another, which is seen.
        is_driven = any(a.verdict and "drive" in a.verdict.fit.system.chosen for a in apart)
        if (
            len(apart) < 2
            or is_mixed
            or any(j.anchor for j in joints)
            or (not is_driven and all(a.is_ok and a.miss < 2 * _TIGHT for a in apart))
        ):
            return apart
        together = self._best(joints)
        is_coupled = together.verdict and any(
            "between" in name for name in together.verdict.fit.system.chosen
        )
        worst = max(a.miss for a in apart)
        is_better = not all(a.is_ok for a in apart) or together.miss < (
            max(worst, _TIGHT) if is_driven else worst / 3
        )
        return [together] if together.is_ok and is_coupled and is_better else apart

    def _best(self, group: Sequence[Joint]) -> Account:
        columns = [name for joint in (*group, *self._riders(group)) for name in joint.columns]
        own = self.series.select(columns)
        noise = estimate_noise(own)
        moving = is_complete(own.values) & ~standstill(own.t, own.run, own.values, noise)
        if moving.sum() < SHORTEST_RUN:
            return Account(group, objection="nothing moves by more than its noise")
        if np.max(np.std(own.values[moving], axis=0) / np.median(noise, axis=0)) < 3:
            return Account(group, objection="the motion is hardly larger than the noise")
        if is_random_walk(own):
            return Account(group, objection="the path is as rough at every scale as a random walk")
        best = Account(group, objection="no stretch of the motion is smooth for long enough to test a law")
        tried: list[Indices] = []
        for labels in selections(self.series, group, thinned(own, moving)):
            is_new = all(np.mean((labels != other)[(labels >= 0) | (other >= 0)]) > 0.03 for other in tried)
            if np.count_nonzero(labels >= 0) >= SHORTEST_RUN and is_new:
                tried.append(labels)
                best = _better(best, self._study(group, own, moving, labels))
            if (
                best.predicts
                and best.rig
                and best.verdict
                and best.share > (0.5 if best.rig.swings else 0.97)
            ):
                is_whole = best.verdict.fit.mesh.run[-1] == 0 or best.rig.is_chain or best.floor
                if is_whole or best.miss < _TIGHT * (2 if best.verdict.fit.mesh.run[-1] < 3 else 1):
                    break
        return best

    def _study(self, group: Sequence[Joint], own: TimeSeries, moving: Mask, labels: Indices) -> Account:
        """The rigs that suit these runs, fitted to the same samples and judged."""
        rows, labels = spanned(labels, np.isfinite(own.values).all(axis=1) & moving)
        values = np.where((labels[rows] >= 0)[:, None], own.values[rows], np.nan)
        used = replace(
            own.rows(rows),
            values=values,
            run=np.unique(np.maximum.accumulate(labels[rows]), return_inverse=True)[1],
        )
        fits: list[tuple[Rig, Fit]] = []
        share = share_of(own, moving, rows[labels[rows] >= 0])
        for rig in self._offers(group, used, share):
            if (
                rig.swings
                and share < _MOST_OF_IT
                and offers.most_turns(rig.plane(used), rig.joints) < _ENOUGH_TURNS / 2
            ):
                continue
            if fits:
                leader = fits[0][1]
                if _miss(leader) < _TIGHT and "steep view" not in leader.system.chosen:
                    break
                if isinstance(rig.joints[0], String) and _miss(leader) < _STRAYS:
                    continue
                fit = self._first_fit(rig, leader.samples.series, rows, 3 * _miss(leader))
                if not _miss(fit) < min(max(_miss(leader), _TIGHT) * (1 if rig.swings else 1.5), LOST):
                    continue
            else:
                if not np.isfinite(_miss(fit := self._first_fit(rig, used, rows))):
                    continue
                if _miss(fit) > LOST:
                    fits.append((rig, fit))
                    order = [(0, 0.0)]
                    continue
                fit, kept = tidied(solve(errors.reweighted(fit)), split=rig.swings and not rig.is_chain)
                rows, fit = rows[kept], with_local_trust(fit) if rig.is_chain else fit
            longest = fit.memory * CHAIN_MEMORY[1] / CHAIN_MEMORY[0] if rig.is_chain else np.inf
            if rig.is_chain and _miss(fit) > NEAR:  # chaos magnifies the miss, and would bend the terms to it
                longest = fit.memory
            fit = settle(fit, _TIGHT if rig.is_chain else NEAR, self.options.method == "auto", longest)
            if fits and _is_excuse(rig, fit):
                continue
            fits.append((rig, fit))
            order = contest([fit for _, fit in fits])
            fits = [fits[place] for place, _ in order]
        if not fits:
            return Account(group, objection="the motion neither keeps one acceleration nor swings to and fro")
        (rig, fit), share = (
            fits[0],
            share_of(own, moving, rows[is_complete(fits[0][1].samples.series.values)]),
        )
        ranking = self._with_rivals(fit) + [Ranked(fits[i][1], lag) for i, (_, lag) in enumerate(order) if i]
        if ranking[0].fit.system.chosen & DISTORTIONS:
            rig, ranking = _apart_from_columns(rig, ranking, self.series.names)
        fit = ranking[0].fit
        if floor := None if rig.swings or rig.joints[0].is_angle else find_floor(fit):
            ranking[0] = Ranked(replace(fit, system=replace(fit.system, events=(floor.event,))), 0.0)
        verdict = judge(
            [ranking[0], *sorted(ranking[1:], key=lambda entry: entry.behind)],
            NEAR * min(share / _MOST_OF_IT, 1) ** 2,
        )
        if not verdict.fault and (doubt := _doubt(rig, verdict)) > _ROUGHEST:
            verdict = replace(verdict, fault=Fault.VAGUE, miss=doubt)
        return Account(
            group,
            rig,
            verdict,
            rows,
            share,
            "" if floor and share > _MOST_OF_IT else _objection(rig, verdict.fit, share),
            floor,
        )

    def _first_fit(self, rig: Rig, used: TimeSeries, rows: Indices, hopeless: float = LOST) -> Fit:
        """A steep view is too far off for the score to find term by term, so a poor fit tries it at once."""
        fit = solve(rig.begin(self._samples(rig, used, rows), self.options.method), 12, refine=False)
        if (
            not rig.camera
            or rig.is_chain
            or self.options.method != "auto"
            or not NEAR < _miss(fit) < hopeless
        ):
            return fit
        steep = solve(fit.choosing(fit.system.chosen | {"tilt", "steep view"}), refine=False)
        return steep if _miss(steep) < _miss(fit) / 2 else fit

    def _with_rivals(self, fit: Fit) -> list[Ranked]:
        """A tilt that the data do not demand is always among the rivals, so that the error bars cover it."""
        if self.options.method != "auto" or _miss(fit) > LOST:
            return [Ranked(fit, 0.0)]
        ranking = select(fit, rivals=3)
        fit = ranking[0].fit
        tilted = fit.system.chosen | {"tilt"}
        if "tilt" not in fit.system.options or any(entry.fit.system.chosen == tilted for entry in ranking):
            return ranking
        return rank([*(entry.fit for entry in ranking), solve(fit.choosing(tilted))])

    def _offers(self, group: Sequence[Joint], used: TimeSeries, share: float) -> Iterator[Rig]:
        marker, riders = tuple(name for joint in group for name in joint.columns), self._riders(group)
        is_filmed = marker[0] in sum(self.linkage.markers, ())
        first = self.linkage.joints.index(group[0]) + 1 if len(self.linkage.groups()) > 1 else None

        def build(joints: Sequence[Joint], swings: bool) -> Rig:
            joints = named(joints, self.series.names, swings, first, self.names)
            leaders = {joint.columns: joint.names for joint in joints}
            riding = [
                replace(rider, names=leaders[leader])
                for rider, leader in self.linkage.riders
                if rider in riders
            ]
            return rig_of(joints, used, swings, is_filmed, riding, self.options.inputs)

        if marker not in self.linkage.markers or riders:
            return offers.rigs_for(used, group, build)
        guide: Guide | None = self.linkage.guides.get(marker)
        if share < 0.95 and self.options.constraints != 0:  # a hand may have pulled the marker off its curve
            guide = find_guide(used, (marker[0], marker[1]), self.options)
        return offers.rigs_for_marker(used, (marker[0], marker[1]), guide, build)

    def _riders(self, group: Sequence[Joint]) -> list[Joint]:
        return [rider for rider, leader in self.linkage.riders if any(j.columns == leader for j in group)]

    def _samples(self, rig: Rig, used: TimeSeries, rows: Indices) -> Samples:
        for joint in (joint for joint in rig.joints if isinstance(joint, Free) and joint.is_angle):
            unwrapped = coordinates(used, [joint.moved(zero=0.0)]).values[:, 0] / joint.gain
            used = used.with_columns(used.columns | {joint.columns[0]: unwrapped})
        noise = np.broadcast_to(np.median(estimate_noise(used), axis=0), used.values.shape)
        bodies = tuple(i // 2 for i in range(len(used.names))) if rig.camera else ()
        inputs = {name: self.series[name][rows] for name in self.options.inputs}
        return Samples(used, noise.copy(), inputs, _BIAS, bodies)


def _apart_from_columns(rig: Rig, ranking: list[Ranked], taken: Sequence[str]) -> tuple[Rig, list[Ranked]]:
    """A coordinate that is corrected for perspective is no longer its column, so it becomes X for x."""
    names = {n: n.swapcase() if n.swapcase() not in taken else f"{n}_true" for n in rig.names if n in taken}
    joints = tuple(replace(joint, names=tuple(names.get(n, n) for n in joint.names)) for joint in rig.joints)
    renamed = [
        replace(entry, fit=replace(entry.fit, system=entry.fit.system.renamed(names))) for entry in ranking
    ]
    return (replace(rig, joints=joints), renamed) if names else (rig, ranking)


def _miss(fit: Fit) -> float:
    return float(beyond_noise(fit, fit.residual).max()) if np.isfinite(fit.linear.chi_square) else np.inf


def _is_excuse(rig: Rig, fit: Fit) -> bool:
    """Whether an unseen cause may only mimic a wandering swing, as it leaves much of the miss.

    A second angle can, and so can a drive near resonance.
    """
    if isinstance(rig.joints[0], String):
        return _miss(fit) > NEAR
    if "drive" not in fit.system.chosen or _miss(fit) < _TIGHT:
        return False
    stiffness = -np.median(fit.rates(fit.states, slopes=True)[:, 1, 0])
    return bool(abs(stiffness / fit["drive frequency"] ** 2 - 1) < 0.25)


def _better(old: Account, new: Account) -> Account:
    """An account that predicts more of the motion wins, unless the rest is what spoils its fit."""
    if old.predicts != new.predicts or not (old.verdict and new.verdict):
        return old if old.predicts or not new.verdict else new
    if not old.predicts:
        return min(old, new, key=lambda account: (bool(account.objection), account.miss / account.share**2))
    small, large = sorted((old, new), key=lambda account: account.share)
    is_spoiled = large.miss > max(small.miss, _TIGHT / 2) * (2 if small.share > large.share / 2 else 8)
    return small if is_spoiled else large


def _objection(rig: Rig, fit: Fit, share: float) -> str:
    series = fit.samples.series
    if (
        rig.swings
        and not any(f.marks and f.coefficient in fit.system.free for f in rig.forces)
        and len(rig.names) == 1
    ):
        return "it turns back, but no restoring force fits"
    pieces = int(np.count_nonzero(np.diff(series.t)[np.diff(series.run) > 0] > 0)) + 1
    turns = offers.most_turns(rig.plane(series), rig.joints)
    if rig.swings and turns < 3 and _miss(fit) > NEAR:
        return f"it turns back only {turns} time(s), and the best equations miss it by {_miss(fit):.0%}"
    if share > _MOST_OF_IT and (pieces == 1 or ((pieces == 2 or not rig.swings) and _miss(fit) < _TIGHT)):
        return ""
    if rig.swings:
        is_enough = turns >= _ENOUGH_TURNS or (turns >= _ENOUGH_TURNS / 2 and _miss(fit) < _TIGHT)
    else:
        is_enough = _bend(fit) > _CLEAR_BEND * np.linalg.norm(errors.scatter(fit)) and not isinstance(
            rig.joints[0], Arm
        )
    scraps = f"{pieces} short pieces, which hold" if pieces > 1 else "one short piece, which holds"
    return "" if is_enough else f"one law fits only {scraps} {share:.0%} of the motion"


def _doubt(rig: Rig, verdict: Verdict) -> float:
    """The relative error of the figure that a lab is after: the acceleration, or the greatest stiffness."""
    fit, errors_ = verdict.fit, np.sqrt(np.diag(verdict.covariance))
    places = [
        fit.system.free.index(f.coefficient)
        for f in rig.forces
        if f.kind in ("pull", "gravity", "spring") and f.coefficient in fit.system.free
    ]
    if rig.swings:
        springs = [j for j in places if not fit.system.free[j].startswith("pull")]
        main = max(springs, key=lambda j: abs(fit.estimates[j]), default=None)
        return 0.0 if main is None else float(errors_[main] / abs(fit.estimates[main]))
    slight = np.linalg.norm(fit.path[:, 1::2], axis=1).mean() / (fit.samples.step * fit.samples.longest)
    return float(
        np.linalg.norm(errors_[places]) / np.hypot(np.linalg.norm(fit.estimates[places]), slight / 2)
    )


def _bend(fit: Fit) -> float:
    """The fitted motion's RMS departure from uniform motion."""
    squares, series = 0.0, fit.samples.series
    for rows in series.runs():
        lines = np.linalg.qr(np.vander(series.t[rows] - series.t[rows.start], 2))[0]
        squares += np.sum((fit.predicted[rows] - lines @ (lines.T @ fit.predicted[rows])) ** 2)
    return float(np.sqrt(squares / len(series)))
