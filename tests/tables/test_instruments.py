"""What loggers add to a measurement."""

import numpy as np
import pandas as pd
import pytest

import vid2dae
from vid2dae.tables import load

T = np.arange(600) / 50
WAVE = np.sin(3 * T)
NOISE = np.random.default_rng(0).normal(size=len(T))


def test_idle_channels_copies_and_rates_are_no_states():
    flicker = 0.017 * (NOISE > 1)
    table = {
        "Time (s)": T,
        "Angle, Ch 1 (rad)": 2 * WAVE,
        "Position, Ch 1 (m)": (0.048 * WAVE).round(4),
        "Angle, Ch 2 (rad)": flicker,
        "Angular Velocity, Ch 2 (rad/s)": np.gradient(flicker, T),
        "Output Current (A)": 0.006,
        "Voltage, Ch 3 (V)": 5.0 * (WAVE > 0),
        "Voltage, Ch 4 (V)": 0.002 * NOISE,
    }
    assert load(table).series.names == ("Angle_Ch_1", "Voltage_Ch_3")


def test_only_the_same_quantity_in_another_unit_is_a_copy():
    table = {"t": T, "theta_rad": WAVE, "theta_deg": np.degrees(WAVE), "U (V)": WAVE, "I (mA)": 2 * WAVE}
    assert load(table).series.names == ("theta_rad", "U", "I")


def test_a_spectrum_and_its_axis_are_no_states():
    table = {"Zeit t / s": T, "Frequenz f / Hz": T / 3, "Spannung U / V": WAVE, "FFT fft / V": abs(NOISE)}
    series = load(table).series
    assert (series.names, series.units) == (("Spannung_U",), {"Spannung_U": "V"})


def test_a_stray_short_track_is_left_out(swing, same):
    reading = load(swing.assign(x3=swing.x[:2], y3=swing.y[:2]))
    same(reading, swing)
    assert "x3, y3" in reading.warnings[0]


@pytest.mark.parametrize(
    ("heading", "unit"),
    [
        ("Angle, Ch 1+2 (rad)", "rad"),
        ("Weg / rad", "rad"),
        ("Auslenkung [°]", "deg"),
        ("theta_deg", "deg"),
        ("upperArmAngle", ""),
        ("θ2", ""),
        ("Angle (rad/s)", None),
        ("theta_rate", None),
        ("Temperature (degrees)", None),
        ("triangle", None),
    ],
)
def test_an_angle_is_known_whatever_surrounds_the_word(heading, unit):
    series = load({"t": T, heading: WAVE}).series
    assert series.angle_unit(series.names[0]) == unit


@pytest.mark.parametrize(
    ("cells", "clipped"),
    [
        (WAVE.clip(-0.7, 0.8).round(2), (WAVE < -0.695) | (WAVE > 0.795)),
        (np.maximum(2 + WAVE, 1.8) + 0.003 * NOISE, WAVE < -0.2),
        (np.minimum(0.4 * T + 0.01 * NOISE, 4), 0.4 * T + 0.01 * NOISE >= 4),
    ],
)
def test_clipped_samples_are_missing_and_reported(cells, clipped):
    reading = load({"t": T, "signal": cells})
    missing = np.isnan(reading.series["signal"])
    assert missing[clipped].all() and missing.sum() <= 1.06 * clipped.sum()
    assert "--keep-clipped" in reading.warnings[0]
    assert np.isfinite(load({"t": T, "signal": cells}, keep_clipped=True).series.values).all()


@pytest.mark.parametrize(
    "cells",
    [
        (2 + WAVE).round(1),
        2 + np.sin(12.5 * T) + 0.005 * NOISE,
        2 + np.sign(WAVE),
        np.maximum(WAVE, 0),
        (3 - np.exp(-2 * T)).round(3),
        np.cos(3 * np.maximum(T - 2, 0)).round(3),
        1 + np.sin(np.pi / 2 * WAVE) ** 2 + 0.004 * NOISE,
    ],
    ids=["coarse", "fast", "switch", "rectified", "levels off", "held", "flat peaks"],
)
def test_true_extremes_are_not_clipped(cells):
    assert np.isfinite(load({"t": T, "signal": cells}).series.values).all()


@pytest.mark.parametrize("minutes", [5, 30, 60])
def test_serial_dates_headed_time_become_seconds(minutes):
    reading = load(pd.DataFrame({"Time": 45352.25 + np.arange(600) * minutes / 1440, "level": WAVE}))
    assert reading.series.t[1] == pytest.approx(60 * minutes)


def test_serial_dates_that_could_be_seconds_are_questioned():
    assert "--time-unit d" in load({"Time": 45352 + np.arange(600), "level": WAVE}).warnings[0]


def test_a_stated_unit_of_angle_beats_a_guess_from_its_spread():
    spin = 60 * (1 - np.exp(-0.2 * T)) + 0.002 * NOISE  # at first, 12 rad/s
    model = vid2dae.discover({"t": T, "Angle, Ch 1 (rad)": spin})
    (coordinate,) = model.coordinates
    assert coordinate.is_angle and "0.0174" not in coordinate.expr and "180" not in coordinate.expr
