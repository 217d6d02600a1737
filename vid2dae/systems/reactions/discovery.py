"""Recognising a table of concentrations, and finding its DAE."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np

from vid2dae.series import TimeSeries
from vid2dae.systems.options import Options

if TYPE_CHECKING:
    from vid2dae.model import Model

MOLAR = re.compile(r"[munpµμ]?(M|mol(/\w+| ?\w+\^?-\d)?)")
# Noise may carry a concentration below zero by this share of its range, and so near zero counts as none.
NEAR_ZERO = 0.15


def recognises(series: TimeSeries, options: Options) -> bool:
    """Whether no column is negative, and they are written as concentrations or one of them runs out."""
    seen = [
        column[np.isfinite(column)] for name, column in series.columns.items() if name not in options.inputs
    ]
    if not seen or not all(map(len, seen)):
        return False
    low, high = np.array([np.quantile(column, [0.02, 1.0]) for column in seen]).T
    bracketed = any(label.startswith("[") for label in series.labels.values())
    molar = any(MOLAR.fullmatch(unit) for unit in series.units.values())
    return bool(np.all(low >= -NEAR_ZERO * high) and (bracketed or molar or np.any(low < NEAR_ZERO * high)))


def discover(series: TimeSeries, options: Options) -> Model:
    from vid2dae.systems.first_order import discovery
    from vid2dae.systems.reactions.enzymes import Enzymes

    return discovery.discover(series, options, Enzymes())
