"""Certified and published answers, with no first guess.

The first five are NIST's Statistical Reference Datasets for nonlinear regression whose curves solve an ODE.
"""

import numpy as np
import pytest
from pytest import approx

import vid2dae

MISRA = (
    "77.6 114.9 141.1 190.8 239.9 289.0 332.8 378.4 434.8 477.3 536.8 593.1 689.1 760.0",
    "10.07 14.73 17.94 23.93 29.61 35.18 40.02 44.82 50.76 55.05 61.01 66.40 75.47 81.78",
)
BOD = ("1 2 3 5 7 10", "109 149 149 191 213 224")
PASTURE = ("9 14 21 28 42 57 63 70 79", "8.93 10.8 18.59 22.33 39.35 56.11 61.73 64.62 67.08")
ONIONS = (
    "1 2 3 4 5 6 7 8 9 10 11 12 13 14 15",
    "16.08 33.83 65.8 97.2 191.55 326.2 386.87 520.53 590.03 651.92 724.93 699.56 689.96 637.56 717.41",
)
SATURATION = "y' = b2*(b1 - y); y(0) = 0"
# Each has its data, its equations, and the certified value and standard deviation of each parameter.
NIST = {
    "Misra1a": (MISRA, SATURATION, {"b1": (238.94212918, 2.7070075), "b2": (5.5015643e-4, 7.2668688e-6)}),
    "Misra1d": (
        MISRA,
        "y' = b2*(b1 - y)^2/b1; y(0) = 0",
        {"b1": (437.36970754, 3.6489174), "b2": (3.0227324e-4, 2.9334354e-6)},
    ),
    "BoxBOD": (BOD, SATURATION, {"b1": (213.80940889, 12.354515), "b2": (0.54723749, 0.10455993)}),
    "Rat42": (
        PASTURE,
        "y' = b3*y*(1 - y/b1)",
        {"b1": (72.462237576, 1.7340283), "b3": (0.0673592, 0.0034465663)},
    ),
    "Rat43": (
        ONIONS,
        "y' = b3/b4*y*(1 - (y/b1)^b4)",
        {"b1": (699.6415127, 16.302298), "b3": (0.75962938, 0.19566123), "b4": (1.2792484, 0.68761936)},
    ),
}


@pytest.mark.parametrize("name", NIST)
def test_nists_certified_values_and_errors(name):
    (t, y), equations, certified = NIST[name]
    model = vid2dae.fit({"t": np.array(t.split(), float), "y": np.array(y.split(), float)}, equations)
    for found in model.parameters:
        value, error = certified[found.name]
        assert found.value == approx(value, abs=0.02 * error)
        assert 0.98 < found.stderr / error < 1.8  # wider only where the residual is not independent


def test_the_isomerisation_of_alpha_pinene(shared_data):
    """Box, Hunter, MacGregor and Erjavec's data (1973), with the constants of the COPS test set."""
    scheme = """
        pinene -> dipentene; k1 = 1
        pinene -> alloocimene; k2 = 1
        alloocimene -> pyronene; k3 = 1
        alloocimene <-> dimer; k4 = 1, k5 = 1
    """
    model = vid2dae.fit(shared_data / "kinetics" / "pinene_box.csv", scheme, initial={"pinene": 100})
    published = {"k1": 5.93e-5, "k2": 2.96e-5, "k3": 2.05e-5, "k4": 2.75e-4, "k5": 4.00e-5}
    for found in model.parameters:
        assert found.value == approx(published.pop(found.name), rel=0.01)
    assert not published
