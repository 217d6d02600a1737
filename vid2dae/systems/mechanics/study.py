"""One choice of samples: the rigs that suit them are fitted, compete, and the winner is judged."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vid2dae.engine import errors
from vid2dae.engine.fit import Fit
from vid2dae.engine.samples import Samples
from vid2dae.engine.score import CLOSE, Ranked, behind, contest, rank, select, settle
from vid2dae.engine.solver import solve
from vid2dae.engine.verdict import LOST, NEAR, Verdict, judge
from vid2dae.prepare.gaps import is_complete
from vid2dae.prepare.noise import estimate_noise
from vid2dae.series import Indices, Mask, TimeSeries
from vid2dae.systems import progress
from vid2dae.systems.mechanics import offers, starts
from vid2dae.systems.mechanics.camera import DISTORTIONS
from vid2dae.systems.mechanics.forces import FRICTIONS, GAIN
from vid2dae.systems.mechanics.free_motion import tidied, with_local_trust, without_touches
from vid2dae.systems.mechanics.impacts import Wall, find_walls
from vid2dae.systems.mechanics.joints import Bead, Free, Joint, Polar, Slide, String, coordinates, named
from vid2dae.systems.mechanics.linkage import Guide, Linkage, find_guide
from vid2dae.systems.mechanics.rigs import Rig, rig_of
from vid2dae.systems.mechanics.scraps import TIGHT, is_scrap, miss_of, near_for, objection, scatter_of
from vid2dae.systems.mechanics.selections import share_of, spanned
from vid2dae.systems.options import Options

# The share of the motion by which a tracker may be off in any pattern.
_BIAS = 4e-3
# The least miss that leaves room for a rare rig: a bob out of its plane, or a bowl. Below it, their
# freedoms only take up a lens that the plain arm cannot have.
_ROOM: dict[type, float] = {String: 0.03, Bead: 2 * TIGHT}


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
    walls: Sequence[Wall] = ()
    is_given: bool = False

    @property
    def is_ok(self) -> bool:
        return self.verdict is not None and not self.verdict.fault and not self.objection

    @property
    def predicts(self) -> bool:
        """Whether it predicts the motion, though perhaps no better than others do."""
        return self.verdict is not None and self.verdict.predicts and not self.objection

    @property
    def figure(self) -> tuple[float, float]:
        """The one that the experiment is for, and its standard error; zeros if there is none."""
        if not (self.rig and self.verdict and (sought := self.rig.sought(self.verdict.fit))):
            return 0.0, 0.0
        return errors.stderr(self.verdict.fit, self.verdict.covariance, sought)

    @property
    def miss(self) -> float:
        return miss_of(self.verdict.fit) if self.verdict else np.inf


@dataclass(frozen=True)
class Study:
    """Of one `group` of the linkage's joints. `names` are the user's own for the coordinates, if they fit."""

    series: TimeSeries
    linkage: Linkage
    group: Sequence[Joint]
    options: Options
    names: Sequence[str]

    @property
    def own(self) -> TimeSeries:
        """The columns that the group moves."""
        return self.series.select([name for joint in (*self.group, *self._riders) for name in joint.columns])

    def account(self, moving: Mask, labels: Indices) -> Account:
        """`labels` give each row's run of free motion, or -1."""
        own = self.own
        rows, labels = spanned(labels, np.isfinite(own.values).all(axis=1) & moving)
        used = replace(
            own.rows(rows),
            values=np.where((labels[rows] >= 0)[:, None], own.values[rows], np.nan),
            run=np.unique(np.maximum.accumulate(labels[rows]), return_inverse=True)[1],
        )
        entries, rows = self._contest(used, rows, share_of(own, moving, rows[labels[rows] >= 0]))
        if not entries:
            return Account(
                self.group, objection="the motion neither keeps one acceleration nor swings to and fro"
            )
        (rig, winner), *others = entries
        # The same kind of motion with a further coordinate only adds to the winner, and is no other law.
        unlike = [
            e for other, e in others if other.swings != rig.swings or len(other.names) <= len(rig.names)
        ]
        ranking = self._with_rivals(rig, winner.fit) + unlike
        ranking = _with_uneven_pull(rig, ranking)
        if ranking[0].fit.system.chosen & DISTORTIONS:
            rig, ranking = _apart_from_columns(rig, ranking, self.series.names)
        fit = ranking[0].fit
        is_in_plane = len(rig.names) == 2 and all(type(joint) is Free for joint in rig.joints)
        if walls := find_walls(fit) if len(rig.names) == 1 or is_in_plane else []:
            fit = replace(fit, system=replace(fit.system, events=tuple(wall.event for wall in walls)))
        share = share_of(own, moving, rows[is_complete(fit.samples.series.values)])
        rivals = sorted(ranking[1:], key=lambda entry: entry.behind)
        progress.step("Predicting data that are left out of the fit")
        verdict = judge([Ranked(fit, 0.0), *rivals], near_for(share), rig.sought(fit))
        return Account(self.group, rig, verdict, rows, share, objection(rig, verdict, share), walls)

    def _contest(
        self, used: TimeSeries, rows: Indices, share: float
    ) -> tuple[list[tuple[Rig, Ranked]], Indices]:
        """The rigs that were worth fitting, the best first, and the rows that are left of `used`.

        The first that fits at all settles which samples are free motion, and the rest get the same. A touch
        at the end of a flight is left to the first that fits closely, as it shows against no other.
        """
        entries: list[tuple[Rig, Ranked]] = []
        for rig in (rig for rig in self._offers(used, share) if not is_scrap(rig, used, share)):
            progress.step(f"Fitting {'a swing' if rig.swings else 'a steady pull'} in {', '.join(rig.names)}")
            if entries:
                leader = entries[0][1].fit
                if miss_of(leader) < TIGHT and "steep view" not in leader.system.chosen:
                    break
                if (fit := self._challenger(rig, leader, rows)) is None:
                    continue
            elif not np.isfinite(miss_of(fit := self._first_fit(rig, used, rows))):
                continue
            elif miss_of(fit) <= LOST:
                fit, kept = tidied(solve(errors.reweighted(fit)), split=rig.swings and not rig.is_chain)
                rows, fit = rows[kept], self._settled(rig, with_local_trust(fit) if rig.is_chain else fit)
            earlier = [entry.fit for _, entry in entries]
            if not rig.swings and miss_of(fit) < NEAR and all(miss_of(other) >= NEAR for other in earlier):
                fit, kept = without_touches(fit)
                rows, earlier = rows[kept], [other.on(kept) for other in earlier]
            rigs, fits = [*(rig for rig, _ in entries), rig], [*earlier, fit]
            entries = [(rigs[place], Ranked(fits[place], lag)) for place, lag in contest(fits)]
        return entries, rows

    def _challenger(self, rig: Rig, leader: Fit, rows: Indices) -> Fit | None:
        """Another rig on the leader's samples, unless it soon shows that it cannot do better."""
        miss = miss_of(leader)
        if miss < _ROOM.get(type(rig.joints[0]), 0.0):
            return None
        fit = self._first_fit(rig, leader.samples.series, rows, 3 * miss)
        if not miss_of(fit) < min(max(miss, TIGHT) * (1 if rig.swings else 1.5), LOST):
            return None
        if "drive" in fit.system.chosen:
            fit = solve(errors.reweighted(fit), refine=False)
            if behind(fit, solve(fit.choosing(fit.system.chosen - {"drive"}), refine=False)) > CLOSE:
                return None
        fit = self._settled(rig, fit)
        return None if _is_excuse(rig, fit, miss) else fit

    def _settled(self, rig: Rig, fit: Fit) -> Fit:
        if not rig.is_chain:
            return settle(fit, NEAR, self.options.method == "auto")
        # Chaos magnifies a large miss, and would bend the terms to it.
        growth = 1 if miss_of(fit) > NEAR else starts.CHAIN_MEMORY[1] / starts.CHAIN_MEMORY[0]
        return settle(fit, TIGHT, self.options.method == "auto", growth * fit.memory)

    def _first_fit(self, rig: Rig, used: TimeSeries, rows: Indices, hopeless: float = LOST) -> Fit:
        """A steep view is too far off for the score to find term by term, so a poor fit tries it at once."""
        fit = solve(
            start := starts.begin(rig, self._samples(rig, used, rows), self.options.method), 12, refine=False
        )
        is_lone_swing = rig.swings and len(rig.names) == 1
        if is_lone_swing and not (rig.is_restored(start) and rig.is_restored(fit) and scatter_of(fit) < LOST):
            other = solve(starts.as_sinusoid(rig, start), 12, refine=False)
            # A path can keep to the samples by breaking its law in the gaps, which only χ² shows.
            fit = min(fit, other, key=lambda each: (not rig.is_restored(each), each.linear.chi_square))
            if not scatter_of(fit) < LOST:  # a strong cubic changes the period within one swing
                stiff = start.system.chosen | {f.coefficient for f in rig.forces if f.kind == "cubic"}
                fit = min(fit, solve(start.choosing(stiff), 12, refine=False), key=scatter_of)
        if (
            not rig.camera
            or rig.is_chain
            or self.options.method != "auto"
            or not NEAR < miss_of(fit) < hopeless
        ):
            return fit
        steep = solve(fit.choosing(fit.system.chosen | {"tilt", "steep view"}), refine=False)
        return steep if miss_of(steep) < miss_of(fit) / 2 else fit

    def _with_rivals(self, rig: Rig, fit: Fit) -> list[Ranked]:
        """A tilt that the data do not demand is always among the rivals, so that the error bars cover it.

        So is a camera in place of a flight's friction, which is too many steps away for the search to find.
        """
        if self.options.method != "auto" or miss_of(fit) > LOST:
            return [Ranked(fit, 0.0)]
        ranking = select(fit, rivals=3)
        fit = ranking[0].fit
        tilted = fit.system.chosen | {"tilt"}
        plain = tilted - {force.coefficient for force in rig.forces if force.kind in FRICTIONS}
        owed = [tilted] if rig.swings or plain == tilted else [tilted, plain, plain | {"lens"}]
        tried = {entry.fit.system.chosen for entry in ranking}
        more = [
            solve(fit.choosing(chosen))
            for chosen in dict.fromkeys(owed)
            if rig.camera and chosen not in tried
        ]
        more += _as_pendulum(rig, fit)
        return rank([*(entry.fit for entry in ranking), *more]) if more else ranking

    def _offers(self, used: TimeSeries, share: float) -> Iterator[Rig]:
        group, riders = self.group, self._riders
        marker = tuple(name for joint in group for name in joint.columns)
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
            return rig_of(joints, used, swings, is_filmed, riding, self.options)

        if marker not in self.linkage.markers or riders:
            return offers.rigs_for(used, group, build)
        guide: Guide | None = self.linkage.guides.get(marker)
        if share < 0.95 and self.options.constraints != 0:  # a hand may have pulled the marker off its curve
            guide = find_guide(used, (marker[0], marker[1]), self.options)
        return offers.rigs_for_marker(used, (marker[0], marker[1]), guide, build)

    @property
    def _riders(self) -> list[Joint]:
        return [
            rider for rider, leader in self.linkage.riders if any(j.columns == leader for j in self.group)
        ]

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


def _as_pendulum(rig: Rig, fit: Fit) -> list[Fit]:
    """A sensor's spring that softens may be the first two terms of a sine, which give the sensor's gain."""
    spring, cubic, gravity = (f"{kind} on {rig.names[0]}" for kind in ("spring", "cubic", "gravity"))
    if GAIN not in fit.system.parameters or not (fit[spring] > 0 and fit[cubic] > 0):
        return []
    guesses = {gravity: fit[spring], GAIN: float(np.sqrt(6 * fit[cubic] / fit[spring]))}
    return [solve(fit.choosing(fit.system.chosen - {spring, cubic} | {gravity}, guesses))]


def _with_uneven_pull(rig: Rig, ranking: list[Ranked]) -> list[Ranked]:
    """On one pass along a line, a pull that changes on the way fits exactly as a tilt does.

    Its mean is that of the fit without the tilt, which is therefore no further behind. That plain law comes
    first if it misses by no more than a tracker may.
    """
    fit = ranking[0].fit
    is_one_pass = not rig.swings and type(rig.joints[0]) is Slide and fit.mesh.run[-1] == 0
    if not (is_one_pass and "tilt" in fit.system.chosen and rig.sought(fit)):
        return ranking
    plain = Ranked(solve(fit.choosing(fit.system.chosen - {"tilt", "steep view"})), 0.0)
    others = [entry for entry in ranking if entry.fit.system.chosen != plain.fit.system.chosen]
    return [plain, *others] if miss_of(plain.fit) < _BIAS else [*others, plain]


def _is_excuse(rig: Rig, fit: Fit, miss: float) -> bool:
    """Whether a rare cause may only mimic a wandering swing, as it leaves much of the plain rig's `miss`.

    A second coordinate can, and so can the shape of a bowl, or a drive near resonance.
    """
    if isinstance(rig.joints[0], String | Polar | Bead):
        return miss_of(fit) > max(NEAR, miss / 3)
    if "drive" not in fit.system.chosen or miss_of(fit) < TIGHT:
        return False
    stiffness = -np.median(fit.rates(fit.states, slopes=True)[:, 1, 0])
    return bool(abs(stiffness / fit["drive frequency"] ** 2 - 1) < 0.25)
