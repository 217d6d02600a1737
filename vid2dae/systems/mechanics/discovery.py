"""The mechanics pipeline: clean the track, find the linkage, then each group's dynamics."""

from dataclasses import replace

import numpy as np

from vid2dae.errors import InputError
from vid2dae.model import Model
from vid2dae.prepare.gaps import is_complete
from vid2dae.prepare.noise import estimate_noise
from vid2dae.series import TimeSeries
from vid2dae.systems.mechanics import cleaning
from vid2dae.systems.mechanics.accounts import Account, Accountant
from vid2dae.systems.mechanics.assembly import assemble
from vid2dae.systems.mechanics.joints import Arm
from vid2dae.systems.mechanics.linkage import Linkage, find_linkage
from vid2dae.systems.mechanics.markers import find_markers
from vid2dae.systems.mechanics.naming import named
from vid2dae.systems.options import Options

_FEWEST_ROWS = 8
_MOST_COLUMNS = 12  # six markers; the explicit equations of a chain grow as the factorial of its length


def discover(series: TimeSeries, options: Options) -> Model:
    """Constraints, coordinates and second-order dynamics of tracked markers."""
    _check(series, options)
    # Trial equations may blow up. That shows as a fit that fails, and is no news to the user.
    with np.errstate(all="ignore"):
        return _discover(series, options)


def arm_length(series: TimeSeries) -> float:
    """The length, in the data's units, of the first arm that swings about a fixed point."""
    with np.errstate(all="ignore"):
        joints = find_linkage(_moving(_without_outliers(series)), Options()).joints
    for joint in joints:
        if isinstance(joint, Arm) and not joint.parent:
            return joint.length
    raise InputError(f"{series.source} shows no clear arc to take a length from; use --scale instead")


def _discover(series: TimeSeries, options: Options) -> Model:
    cleaned = _without_outliers(series)
    moving = _moving(cleaned)
    if is_complete(moving.values).sum() < _FEWEST_ROWS:
        reason = "nothing moves by more than its noise"
        return assemble(series, cleaned, Linkage(), [Account((), None, reason)], options)
    linkage = find_linkage(moving, options)
    linkage.joints = named(linkage.joints, series.names)
    return assemble(series, cleaned, linkage, Accountant(moving, linkage, options.method).accounts(), options)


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


def _without_outliers(series: TimeSeries) -> TimeSeries:
    markers, others = find_markers(series)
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
