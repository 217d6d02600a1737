import pytest

from vid2dae.systems.grid import ieee

CASE = """function mpc = triangle
% mpc.bus = [1 2 3];  a table in a comment is no table
mpc.version = '2';
mpc.baseMVA = 200;
mpc.bus = [
    10  3    0 0 0 0 1 1.00 0 230 1 1.1 0.9;
    20  1  100 0 0 0 1 1.00 0 230 1 1.1 0.9;  % a load
    35  1   60 0 0 0 1 0.98 0 230 1 1.1 0.9;  99 4 500 0 0 0 1 1 0 230 1 1.1 0.9
];
mpc.gen = [10, 0, 0, 100, -100, 1, 100, 1, 300, 0; 20, 50, 0, 100, -100, 1, 100, 0, 300, 0];
%{
mpc.gen = [];
%}
mpc.branch = [
    10 20 0    0.2  0 0 0 0 0   0 1 -360 360;
    20 10 0    0.2  0 0 0 0 0   0 1 -360 360;
    20 35 0    0.1  0 0 0 0 1.4 0 ...
                                  1 -360 360;
    10 35 0.03 0.04 0 0 0 0 0   0 1 -360 360;
    10 35 0    0.01 0 0 0 0 0   0 0 -360 360;
];
"""


@pytest.fixture
def case_file(tmp_path):
    """Three live buses in a triangle, with one generator in service."""
    (tmp_path / "triangle.m").write_text(CASE)
    return tmp_path / "triangle.m"


@pytest.fixture(scope="session")
def four_bus():
    return ieee(4)


@pytest.fixture(scope="session")
def kicked(four_bus):
    """Five kicks of the six nodes at 40 dB. Tests must not change it."""
    return four_bus.simulate(kicks=5, size=0.2, snr=40, interval=1)
