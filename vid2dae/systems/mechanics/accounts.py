"""The best account of each group of joints: which of its samples are free motion, and under what law."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vid2dae.engine.verdict import LOST, NEAR
from vid2dae.prepare.gaps import is_complete
from vid2dae.prepare.noise import estimate_noise, is_random_walk
from vid2dae.series import Indices, TimeSeries
from vid2dae.systems.mechanics.cleaning import standstill
from vid2dae.systems.mechanics.flights import SHORTEST_RUN
from vid2dae.systems.mechanics.joints import Joint
from vid2dae.systems.mechanics.linkage import Linkage
from vid2dae.systems.mechanics.scraps import TIGHT, scatter_of
from vid2dae.systems.mechanics.selections import selections, thinned
from vid2dae.systems.mechanics.study import Account, Study
from vid2dae.systems.options import Options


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
            or (not is_driven and all(a.is_ok and a.miss < 2 * TIGHT for a in apart))
        ):
            return apart
        together = self._best(joints)
        is_coupled = together.verdict and any(
            "between" in name for name in together.verdict.fit.system.chosen
        )
        worst = max(a.miss for a in apart)
        is_better = not all(a.is_ok for a in apart) or together.miss < (
            max(worst, TIGHT) if is_driven else worst / 3
        )
        return [together] if together.is_ok and is_coupled and is_better else apart

    def _best(self, group: Sequence[Joint]) -> Account:
        study = Study(self.series, self.linkage, group, self.options, self.names)
        own = study.own
        noise = estimate_noise(own)
        still = standstill(own.t, own.run, own.values, noise)
        moving = is_complete(own.values) & ~still
        if moving.sum() < SHORTEST_RUN:
            return Account(group, objection="nothing moves by more than its noise")
        if np.max(np.std(own.values[moving], axis=0) / np.median(noise, axis=0)) < 3:
            return Account(group, objection="the motion is hardly larger than the noise")
        if is_random_walk(own):
            return Account(group, objection="the path is as rough at every scale as a random walk")
        best = Account(group, objection="no stretch of the motion is smooth for long enough to test a law")
        tried: list[Indices] = []
        for labels in selections(self.series, group, thinned(own, moving), still):
            is_new = all(np.mean((labels != other)[(labels >= 0) | (other >= 0)]) > 0.03 for other in tried)
            if np.count_nonzero(labels >= 0) >= SHORTEST_RUN and is_new:
                account = study.account(moving, labels)
                # A few samples more or less change nothing, unless they are what kept every rig out.
                tried += [labels] if account.verdict else []
                best = _better(best, account)
            if best.predicts and best.rig and best.share > (0.5 if best.rig.swings else 0.97):
                is_whole = _runs(best) == 1 or best.rig.is_chain or best.walls
                if is_whole or best.miss < TIGHT * (2 if _runs(best) < 4 else 1):
                    break
        return best


def _better(old: Account, new: Account) -> Account:
    """An account that predicts more of the motion wins, unless the rest is what spoils its fit."""
    if old.predicts != new.predicts or not (old.verdict and new.verdict):
        return old if old.predicts or not new.verdict else new
    if not old.predicts:
        return min(old, new, key=lambda a: (a.miss > LOST, bool(a.objection), a.miss / a.share**2))
    small, large = sorted((new, old), key=lambda account: account.share)
    is_spoiled = large.miss > max(small.miss, TIGHT / 2) * (2 if small.share > large.share / 2 else 8)
    if large.rig and not large.rig.swings and _runs(large) > _runs(small):
        # A bounce may send the body nearer or farther, so that later flights shift and blur the first.
        (value, error), (pooled, blur) = small.figure, large.figure
        is_spoiled |= 0 < 2 * error < blur and abs(pooled - value) > NEAR * value
    if small.verdict and large.verdict and small.share > large.share / 2:  # a brief touch passes for noise
        is_spoiled |= scatter_of(large.verdict.fit) > 3 * max(scatter_of(small.verdict.fit), TIGHT / 2)
    return small if is_spoiled else large


def _runs(account: Account) -> int:
    return account.verdict.fit.samples.series.run_count if account.verdict else 0
