"""The mechanics pipeline: clean the track, find the linkage, then each group's dynamics."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vid2dae.engine.fit import Fit
from vid2dae.engine.verdict import Verdict
from vid2dae.errors import InputError
from vid2dae.model import Model
from vid2dae.prepare.gaps import is_complete
from vid2dae.prepare.noise import estimate_noise
from vid2dae.series import TimeSeries
from vid2dae.systems import progress
from vid2dae.systems.mechanics import cleaning
from vid2dae.systems.mechanics.accounts import Accountant
from vid2dae.systems.mechanics.joints import Arm
from vid2dae.systems.mechanics.linkage import Linkage, find_linkage
from vid2dae.systems.mechanics.markers import find_markers
from vid2dae.systems.mechanics.results import model_of
from vid2dae.systems.mechanics.study import Account
from vid2dae.systems.options import Options

_FEWEST_ROWS = 8
_MOST_COLUMNS = 12  # six markers; the explicit equations of a chain grow as the factorial of its length


@dataclass(frozen=True)
class Frame:
    """A rig's coordinates and free motion, in which other dynamics can be fitted.

    `fit` has the rig's own dynamics. `finish` makes the model from a verdict on any others.
    """

    fit: Fit
    finish: Callable[[Verdict], Model]


def discover(series: TimeSeries, options: Options) -> Model:
    """Constraints, coordinates and second-order dynamics of tracked markers."""
    # Trial equations may blow up. That shows as a fit that fails, and is no news to the user.
    with np.errstate(all="ignore"):
        return model_of(series, *_studied(series, options), options)


def framed(series: TimeSeries, options: Options, names: Sequence[str]) -> Frame:
    """The rig in the data, with its coordinates called by these `names`."""
    with np.errstate(all="ignore"):
        cleaned, linkage, accounts = _studied(series, options, names)
    (account, *others) = accounts
    if others:
        raise InputError(
            f"{series.source} shows {len(accounts)} separate bodies; choose one with --point or --states"
        )
    if not (account.rig and account.verdict):
        raise InputError(f"{series.source} gives no coordinate to fit in: {account.objection}")
    if account.rig.names != list(names):
        found = ", ".join(account.rig.names)
        raise InputError(f"the coordinates found in {series.source} are {found}; write one equation for each")
    rig, fit = replace(account.rig, forces=()), account.verdict.fit

    def finish(verdict: Verdict) -> Model:
        with np.errstate(all="ignore"):
            return model_of(
                series, cleaned, linkage, [replace(account, rig=rig, verdict=verdict, is_given=True)], options
            )

    return Frame(fit, finish)


def arm_length(series: TimeSeries) -> float:
    """The length, in the data's units, of the first arm that swings about a fixed point."""
    with np.errstate(all="ignore"):
        joints = find_linkage(_moving(_without_outliers(series, Options())), Options()).joints
    for joint in joints:
        if isinstance(joint, Arm) and not joint.anchor:
            return joint.geometry["length"]
    raise InputError(f"{series.source} shows no clear arc to take a length from; use --scale instead")


def _studied(
    series: TimeSeries, options: Options, names: Sequence[str] = ()
) -> tuple[TimeSeries, Linkage, list[Account]]:
    own = [name for name in series.names if name not in options.inputs]
    _check(series.select(own), options)
    cleaned = _without_outliers(series, options)
    moving = _moving(cleaned.select(own))
    if is_complete(moving.values).sum() < _FEWEST_ROWS:
        return cleaned, Linkage(), [Account((), objection="nothing moves by more than its noise")]
    shifts = {
        name: cleaning.zero_shifts(moving.run, moving[name]) for name in find_markers(moving, options)[1]
    }
    level, moving = (
        each.with_columns(each.columns | {name: each[name] - shift for name, shift in shifts.items()})
        for each in (cleaned, moving)
    )
    progress.step("Looking for constraints")
    linkage = find_linkage(moving, options)
    return cleaned, linkage, Accountant(level, linkage, options, names).accounts()


def _check(series: TimeSeries, options: Options) -> None:
    if options.known or options.algebraic:
        raise InputError("mechanics takes no known relations or algebraic variables; try the generic system")
    if len(series.names) > _MOST_COLUMNS:
        raise InputError(
            f"{series.source} has {len(series.names)} columns and mechanics takes {_MOST_COLUMNS}; "
            "choose them with --states"
        )
    if (rows := is_complete(series.values).sum()) < _FEWEST_ROWS:
        raise InputError(f"{series.source} has {rows} complete rows, and at least {_FEWEST_ROWS} are needed")


def _without_outliers(series: TimeSeries, options: Options) -> TimeSeries:
    own = series.select([name for name in series.names if name not in options.inputs])
    markers, others = find_markers(own, options)
    values, noise = series.values.copy(), estimate_noise(series)
    for columns in ([series.names.index(name) for name in names] for names in (*markers, *zip(others))):
        position = values[:, columns]
        level = float(noise[:, columns].max())
        lost = cleaning.outliers(series.t, series.run, position, level) | ~is_complete(position)
        values[np.flatnonzero(lost)[:, None], columns] = np.nan
    return replace(series, values=values)


def _moving(series: TimeSeries) -> TimeSeries:
    still = cleaning.standstill(series.t, series.run, series.values, estimate_noise(series))
    return replace(series, values=np.where(still[:, None], np.nan, series.values))
