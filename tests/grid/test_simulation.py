import contextlib

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

from vid2dae.cli.examples.grid import COMMANDS
from vid2dae.errors import InputError
from vid2dae.systems.grid import Grid, ieee, random_grid, read_matpower
from vid2dae.systems.grid.checks import synchrony

TURN = 2 * np.pi * 60


def pair(injected=0.0, inertia=0.0):
    """Two like nodes on a line of strength 2, with D / ω_R = 1."""
    return Grid(
        nodes=(1, 2),
        ends=np.array([[0, 1]]),
        strength=np.array([2.0]),
        shift=np.zeros(1),
        shunt=np.zeros(2),
        inertia=np.full(2, inertia),
        damping=np.full(2, TURN),
        injected=np.array([injected, -injected]),
    )


def test_two_loads_relax_as_adlers_equation_says():
    table = pair().simulate(kicks=1, size=1.0, seed=3)
    tangent = np.tan((table.phi_1 - table.phi_2) / 2)
    np.testing.assert_allclose(tangent, tangent[0] * np.exp(-4 * table.t), atol=1e-5)


def test_two_generators_swing_as_a_damped_oscillator():
    table = pair(inertia=TURN / 2).simulate(kicks=1, size=0.003)
    gap, beat = table.phi_1 - table.phi_2, np.sqrt(4 - 0.25)  # gap'' + gap' + 4 gap = 0
    wave = np.exp(-table.t / 2) * (np.cos(beat * table.t) + np.sin(beat * table.t) / (2 * beat))
    np.testing.assert_allclose(gap / gap[0], wave, atol=1e-3)


def test_a_line_synchronises_only_what_it_can_carry():
    assert "synchronises at 60.000 Hz" in synchrony(pair(1.0), np.zeros(2))
    assert "time constant of 0.29 s" in synchrony(pair(1.0), np.zeros(2))  # 1 / (4 cos 30°)
    assert "does not synchronise" in synchrony(pair(2.1), np.zeros(2))
    with pytest.raises(InputError, match="no steady state"):
        pair(2.1).simulate()


def test_lossy_powers_are_those_of_the_complex_power_flow(case_file):
    case_file.write_text(case_file.read_text().replace("0.98", "1").replace("1.4", "0"))
    table = read_matpower(case_file, lossy=True).simulate(kicks=1, interval=0.1, reactive=True)
    voltage = {bus: np.exp(1j * table[f"phi_{bus}"]) for bus in (10, 20, 35)}
    current = (voltage[35] - voltage[20]) / 0.1j + (voltage[35] - voltage[10]) / (0.03 + 0.04j)
    np.testing.assert_allclose(table.P_35 + 1j * table.Q_35, voltage[35] * np.conj(current))


def test_a_case_is_read_with_its_gaps_ratios_and_statuses(case_file):
    grid = read_matpower(case_file)
    assert grid.nodes == (10, 20, 35, 36)
    np.testing.assert_allclose(grid.injected, [0, -0.5, -0.3, 0.8])
    lines = dict(zip(map(tuple, grid.ends), grid.strength, strict=True))
    assert lines == pytest.approx({(0, 1): 10, (0, 2): 0.98 / 0.04, (1, 2): 0.98 / 0.14, (0, 3): 4})


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("mpc.version", "mpc.branch(:, 4) = mpc.branch(:, 4) / 2; x", "never run"),
        ("mpc.version", "mpc.branch(mpc.branch(:, 1) == 20, 11) = 0; x", "never run"),
        ("mpc.version", "mpc = scale_load(2, mpc); x", "never run"),
        ("mpc.version", "[mpc, ok] = runpf(mpc); x", "never run"),
        ("mpc.gen = [10", "if false, mpc.gen = [10", "never run"),
        ("300, 0];", "300, 0] / 1000;", "gen is not a table"),
        ("20 35 0    0.1", "20 35 0    -0.1", "20–35 has a negative reactance"),
        ("= 200", "= system('true')", "baseMVA is not a table"),
        ("20 35 0    0.1", "20 36 0    0.1", "bus 36"),
        ("20 35 0    0.1", "20 35 0    0", "no impedance"),
        ("mpc.branch", "mpc.lines", "no mpc.branch"),
    ],
)
def test_a_bad_case_is_refused_with_the_cause(case_file, old, new, cause):
    case_file.write_text(case_file.read_text().replace(old, new))
    with pytest.raises(InputError, match=f"triangle.m: .*{cause}"):
        read_matpower(case_file)


def test_code_that_leaves_the_tables_alone_is_passed_over(case_file):
    strengths = read_matpower(case_file).strength
    harmless = "mpc.bus_name = {'50% load'; 'a]'};\nmpc.gencost(:, 1) = 2;\nscale = 3;\nreturn\nmpc.bus = [];"
    case_file.write_text(case_file.read_text() + harmless)
    np.testing.assert_array_equal(read_matpower(case_file).strength, strengths)


def test_the_ac_grid_starts_from_matpowers_power_flow():
    first = ieee(39, ac=True).simulate(kicks=1, interval=0.1).iloc[0]  # node 21 is bus 1
    assert (first.V_21, np.degrees(first.phi_21), first.P_2) == pytest.approx(
        (1.0393836, -13.536602, 6.77871)
    )


def test_the_ac_grid_has_the_cases_taps_shifts_charging_and_capacitors(case_file):
    text = case_file.read_text().replace("0    0.1  0 0 0 0 1.4 0", "0 -0.5 0.2 0 0 0 1.1 5")
    case_file.write_text(text.replace("35  1   60 0 0 0", "35  1   60 0 4 20"))
    table = read_matpower(case_file, ac=True).simulate(kicks=4, interval=0.2)
    at = {bus: table[f"V_{bus}"] * np.exp(1j * table[f"phi_{bus}"]) for bus in (10, 20, 35)}
    behind = at[20] / (1.1 * np.exp(1j * np.radians(5)))
    current = (at[35] - behind) / -0.5j + (at[35] - at[10]) / (0.03 + 0.04j) + at[35] * (0.1j + 0.02 + 0.1j)
    np.testing.assert_allclose(table.P_35 + 1j * table.Q_35, at[35] * np.conj(current), atol=1e-9)


def test_a_damaged_case_gives_a_grid_or_our_own_error(case_file):
    whole = case_file.read_bytes()

    @settings(max_examples=60, deadline=None, derandomize=True, database=None)
    @given(
        st.integers(0, len(whole)),
        st.integers(0, 30),
        st.binary(max_size=6) | st.sampled_from([b"1e308", b"-"]),
    )
    def check(start, length, patch):
        case_file.write_bytes(whole[:start] + patch + whole[start + length :])
        with contextlib.suppress(InputError):
            assert len(read_matpower(case_file).nodes) >= 3

    check()


@pytest.mark.parametrize("buses", [4, 9, 39])
def test_the_test_systems_match_the_papers_networks(shared_data, buses):
    theirs = np.loadtxt(shared_data / "grids" / f"ieee{buses}_coupling.csv", delimiter=",")
    grid = ieee(buses)
    assert grid.ends.tolist() == np.argwhere(np.triu(theirs)).tolist()
    between_buses = grid.inertia[grid.ends[:, 0]] == 0
    np.testing.assert_allclose(
        grid.strength[between_buses], theirs[tuple(grid.ends[between_buses].T)], rtol=0.05
    )


@pytest.mark.parametrize("nodes", [3, 4, 5, 300])
def test_a_random_grid_has_the_size_asked_for_and_a_steady_state(nodes):
    grid = random_grid(nodes, seed=nodes)
    assert len(grid.nodes) == nodes
    assert grid.synchrony(np.zeros(nodes))[1] == pytest.approx(0, abs=1e-9)


def test_the_example_command_adds_the_noise_asked_for(tmp_path):
    command = next(command for command in COMMANDS if command.name == "ieee4")
    for name, options in {"clean": [], "noisy": ["--snr", "20"]}.items():
        CliRunner().invoke(command, ["--kicks", "3", "-o", str(tmp_path / f"{name}.csv"), *options])
    clean, noisy = (pd.read_csv(tmp_path / f"{name}.csv").iloc[:, 2:] for name in ("clean", "noisy"))
    assert clean.shape == (600, 18)
    np.testing.assert_allclose((noisy - clean).std() / clean.std(), 0.1, rtol=0.12)
