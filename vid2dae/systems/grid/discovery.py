"""From phasor measurements to a grid's lines and swing equations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vid2dae.errors import InputError
from vid2dae.model import Model
from vid2dae.series import Array, TimeSeries
from vid2dae.sodas.windows import SIGNIFICANCE
from vid2dae.systems.grid import oscillators
from vid2dae.systems.grid.ac import discovery as ac
from vid2dae.systems.grid.angles import USUAL_FREQUENCY
from vid2dae.systems.grid.checks import comparison
from vid2dae.systems.grid.events import complete_columns, noise_of
from vid2dae.systems.grid.matpower import read_case
from vid2dae.systems.grid.phasors import read_phasors
from vid2dae.systems.grid.validation import doubted
from vid2dae.systems.options import Options
from vid2dae.systems.status import concluded


def discover(table: TimeSeries, options: Options) -> Model:
    _check(options)
    case = read_case(options.case) if options.case else None
    phasors = read_phasors(table, options)
    noise = noise_of(phasors.series)
    if _counts_power_drawn(phasors.series, noise, phasors.layout.nodes):
        signs = [-1 if name[0] in "PQ" else 1 for name in phasors.series.names]
        note = "The table counts power drawn from the grid, so P here is its negative: the power fed in."
        phasors = replace(
            phasors,
            series=replace(phasors.series, values=phasors.series.values * signs),
            notes=(*phasors.notes, note),
        )
    model, wiring = ac.discover(phasors, noise, options) or oscillators.discover(phasors, noise, options)
    notes = [*phasors.notes, *model.notes]
    if model.quantities and not phasors.frequency:
        notes.append(
            f"H and D are for a nominal frequency of {USUAL_FREQUENCY:g} Hz; set another with --frequency."
        )
    if case:
        notes += comparison(case, phasors, model.lines, wiring.open_ | wiring.unexplained)
    if phasors.doubts:
        model = concluded(replace(model, quantities=doubted(model.quantities)), phasors.doubts)
    return replace(model, notes=tuple(notes), warnings=(*phasors.warnings, *model.warnings))


def _check(options: Options) -> None:
    for flag in ("degree", "constraints", "known", "algebraic"):
        if getattr(options, flag) not in (None, ()):
            raise InputError(f"--{flag} does not apply to a grid, which has one power balance for each node")


def _counts_power_drawn(series: TimeSeries, noise: Array, nodes: Sequence[int]) -> bool:
    """A node whose phase leads sends power into its lines, so on the whole the two rise together."""
    series, noise = complete_columns(series, noise, ("phi", "P"), nodes)
    total = variance = 0.0
    columns = [[series.names.index(f"{kind}_{node}") for node in nodes] for kind in ("phi", "P")]
    for run in series.runs():
        (phase, power), (phase_noise, power_noise) = (
            [x[run][:, j] for j in columns] for x in (series.values, noise)
        )
        phase, power = phase - phase.mean(axis=0), power - power.mean(axis=0)
        phase -= phase.mean(axis=1, keepdims=True)
        total += np.sum(phase * power)
        variance += np.sum((phase * power_noise) ** 2 + (power * phase_noise) ** 2)
    return bool(total < -SIGNIFICANCE * np.sqrt(variance))
