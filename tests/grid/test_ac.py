import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.integrate import solve_ivp

from vid2dae import Model, discover
from vid2dae.cli.examples.grid import COMMANDS
from vid2dae.errors import InputError
from vid2dae.series import TimeSeries
from vid2dae.systems.grid import ieee
from vid2dae.systems.grid.ac.machines import find_rotor
from vid2dae.systems.grid.loads import find_loads

pytestmark = pytest.mark.filterwarnings("ignore::vid2dae.errors.Vid2daeWarning")

# MATPOWER's case4gs in the examples' numbering: rotors 1 and 2, their terminals 3 and 4, then loads 5 and 6.
IMPEDANCES = {
    (3, 5): 0.01008 + 0.0504j,
    (3, 6): 0.00744 + 0.0372j,
    (4, 5): 0.00744 + 0.0372j,
    (4, 6): 0.01272 + 0.0636j,
}
STATORS = {(1, 3): 0.2j / 1.82, (2, 4): 0.2j / 3.18}


@pytest.fixture(scope="module")
def record():
    """Three load steps, a fault, and the fourth load's step. Tests must not change it."""
    return ieee(4, ac=True).simulate(kicks=5, size=0.2, snr=70, interval=1.5, rate=50)


@pytest.fixture(scope="module")
def model(record):
    return discover(record, frequency=60)


def impedances(model):
    return {line.nodes: 1 / complex(line.conductance, line.susceptance) for line in model.lines}


def figures(model, name):
    return {int(q.of.partition("_")[2]): q.value for q in model.quantities if q.name == name}


def nodes(table, *kept):
    return table[[name for name in table if name == "t" or int(name.partition("_")[2]) in kept]]


def metered(record, stators=STATORS):
    """The terminals' powers as a meter on their lines gives them."""
    table = record.copy()
    for (rotor, terminal), impedance in stators.items():
        active, reactive, voltage = (table[f"{kind}_{rotor}"] for kind in "PQV")
        table[f"P_{terminal}"] += active
        table[f"Q_{terminal}"] += reactive - impedance.imag * (active**2 + reactive**2) / voltage**2
    return table


def test_admittances_shunts_and_inertias_are_found_within_their_errors(model):
    assert (model.status, model.warnings) == ("ok", ())
    assert impedances(model) == pytest.approx(IMPEDANCES | STATORS, rel=0.02)
    true = {pair: 1 / impedance for pair, impedance in (IMPEDANCES | STATORS).items()}
    scores = [(line.susceptance - true[line.nodes].imag) / line.susceptance_stderr for line in model.lines]
    scores += [(line.conductance - true[line.nodes].real) / line.conductance_stderr for line in model.lines]
    assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 1.8
    assert figures(model, "shunt b") == pytest.approx({3: 0.09, 4: 0.1025, 5: 0.09, 6: 0.1025}, abs=0.01)
    assert figures(model, "H") == pytest.approx({1: 7.28, 2: 12.72}, rel=0.02)


def test_only_rotors_have_dynamics_and_the_steps_are_inputs(model):
    assert [motion.variable for motion in model.dynamics] == ["phi_1", "phi_2"]
    assert set(model.inputs) == {f"{kind}_{bus}" for kind in "GB" for bus in (3, 4, 5, 6)}
    levels = np.array(model.runs[0].inputs["G_6"])
    assert abs(levels[-1] / levels[0] - 1) == pytest.approx(0.2, abs=0.002)


def test_the_saved_model_simulates_through_steps_and_the_fault(model, record, tmp_path):
    model.save(tmp_path / "grid.json")
    simulated = Model.load(tmp_path / "grid.json").simulate()
    np.testing.assert_allclose(simulated.V_5, record.V_5, atol=0.002)
    gap, true = simulated.phi_1 - simulated.phi_2, record.phi_1 - record.phi_2
    assert np.std(gap - true) < 0.2 * np.std(true)  # a step is timed to half a sample


def test_the_runner_up_is_far_behind_and_says_what_to_measure(model):
    (rival,) = model.alternatives
    assert rival.score > 50 and "A disturbance at node" in rival.advice


def test_buses_alone_give_the_network_and_no_false_generator(record):
    model = discover(nodes(metered(record), 3, 4, 5, 6))
    assert (model.status, model.dynamics, figures(model, "H")) == ("partial", (), {})
    assert impedances(model) == pytest.approx(IMPEDANCES, rel=0.02)


def test_other_conventions_for_a_terminal_and_for_q_are_understood():
    table = metered(ieee(4, ac=True).simulate(kicks=4, size=0.2, snr=75, interval=0.8, rate=50))
    model = discover(table.assign(**-table.filter(like="Q_")), frequency=60)
    assert impedances(model) == pytest.approx(IMPEDANCES | STATORS, rel=0.02)
    assert "given without the generator's" in str(model.notes) and "Q here is its negative" in str(
        model.notes
    )


def test_less_than_a_swing_gives_no_inertia(record):
    assert figures(discover(record[65:95]), "H") == {}


def test_miscalibrated_meters_add_no_line(record):
    table = nodes(metered(record), 3, 4, 5, 6)
    table = table.assign(
        V_5=1.004 * table.V_5, phi_6=table.phi_6 + 0.003, P_3=0.995 * table.P_3, Q_3=0.995 * table.Q_3
    )
    model = discover(table)
    assert impedances(model) == pytest.approx(IMPEDANCES, rel=0.02)


def test_a_line_between_two_unmetered_generators_is_found(shared_data):
    table = pd.read_csv(shared_data / "andes" / "ieee14_classical.csv", index_col="run")
    model = discover(nodes(table, *range(1, 15)).reset_index())
    true = pd.read_csv(shared_data / "andes" / "ieee14_classical_branches.csv").query("kind == 'branch'")
    expected = {(a, b): 1 / complex(g, susceptance) for a, b, g, susceptance, _ in true.values}
    assert impedances(model) == pytest.approx(expected, rel=0.07)
    assert "A generator that is not measured feeds nodes 1, 2, 3, 6 and 8" in model.warnings[0]


def test_generators_alone_give_krons_reduced_network(record):
    model = discover(nodes(record, 1, 2), frequency=60)
    admittance = np.zeros((7, 7), complex)
    for (a, b), impedance in (IMPEDANCES | STATORS).items():
        admittance[np.ix_([a, b], [a, b])] += np.array([[1, -1], [-1, 1]]) / impedance
    for bus, charging in {3: 0.09, 4: 0.1025, 5: 0.09, 6: 0.1025}.items():
        drawn = -(record[f"P_{bus}"] - 1j * record[f"Q_{bus}"]) / record[f"V_{bus}"] ** 2
        admittance[bus, bus] += np.median(drawn.to_numpy().real) + 1j * (
            np.median(drawn.to_numpy().imag) + charging
        )
    reduced = admittance[1, 3:] @ np.linalg.solve(admittance[3:, 3:], admittance[3:, 2])
    assert impedances(model) == pytest.approx({(1, 2): 1 / reduced}, rel=0.03)
    assert figures(model, "H") == pytest.approx({1: 7.28, 2: 12.72}, rel=0.02)


def test_andes_export_gives_inertias_from_speeds_per_unit(shared_data):
    model = discover(shared_data / "andes" / "kundur_andes_raw.csv", frequency=60)
    assert figures(model, "H") == pytest.approx({1: 58.5, 2: 58.5, 3: 55.575, 4: 55.575}, rel=0.005)
    assert (model.status, len(model.lines)) == ("ok", 6)


@pytest.mark.parametrize(("kicks", "size", "snr"), [(2, 0.05, 55), (1, 0, 70)])
def test_weak_excitation_names_open_nodes_and_lists_no_false_line(kicks, size, snr):
    grid = ieee(9, ac=True)
    model = discover(grid.simulate(kicks=kicks, size=size, snr=snr, interval=1, rate=50))
    true = {tuple(sorted(np.take(grid.nodes, ends))) for ends in grid.ends}
    assert model.status != "ok" and {line.nodes for line in model.lines} < true
    assert any("Too little excitation" in warning for warning in model.warnings)
    assert figures(model, "H").keys() <= {1, 2, 3}  # a load that rings with one mode is no rotor


def test_a_governed_machine_gives_a_doubtful_inertia_and_no_equation():
    def power(t):
        return 0.8 + (t > 1) * 0.1 * (1 + np.exp(-0.2 * t) * np.cos(7 * t)) - (t > 6) * 0.15

    def rates(t, y):  # H = 5 s, and a governor of 5% droop with a lag of 2 s
        return [y[1], 12 * np.pi * (y[2] - power(t)), (0.8 - 20 * y[1] / (120 * np.pi) - y[2]) / 2]

    t = np.arange(0.01, 12, 0.02)
    path = solve_ivp(rates, (0, 12), [0, 0, 0.8], t_eval=t, max_step=0.01).y
    noise = np.tile([3e-4, 6e-3, 2e-3], (len(t), 1))
    values = np.column_stack([*path[:2], power(t)]) + noise * np.random.default_rng(0).normal(
        size=noise.shape
    )
    series = TimeSeries(t, values, ("phi_1", "omega_1", "P_1"), np.searchsorted([1, 6], t))
    rotor = find_rotor(series, noise, np.zeros(len(t), int), 1)
    (inertia,) = rotor.quantities(60, "")
    assert rotor.governed and "doubtful" in inertia.remark
    assert inertia.value == pytest.approx(5, rel=0.06)


@pytest.mark.parametrize("exponent", [0, 1, 2, None])
def test_a_load_gets_its_exponent_and_a_small_step_or_no_law(exponent):
    t = np.arange(500) / 50
    voltage, level = 1 + 0.02 * np.sin(6 * t), np.where(t < 4, 1.0, 1.01)
    drawn = level * (voltage**exponent if exponent is not None else 1 + 0.05 * np.cos(6 * t))
    noise = np.tile([2e-3, 2e-3, 2e-4], (len(t), 1))
    values = np.column_stack([-drawn, -drawn / 2, voltage]) + noise * np.random.default_rng(0).normal(
        size=noise.shape
    )
    laws = find_loads(TimeSeries(t, values, ("P_1", "Q_1", "V_1"), np.zeros(len(t), int)), noise, 1)
    if exponent is None:
        assert laws is None
    else:
        assert [law.exponent for law in laws] == [exponent] * 2
        assert laws[0].starts == pytest.approx([0, 200], abs=1)
        assert laws[0].levels == pytest.approx([1, 1.01], abs=5e-4)


def test_a_case_compares_admittances_in_kilovolts_and_megawatts(case_file, tmp_path):
    command = next(command for command in COMMANDS if command.name == "matpower")
    case_file.write_text(case_file.read_text().replace("1.4", "0").replace("100, 0, 300", "100, 1, 300"))
    words = ["--ac", "--kicks", "4", "--size", "0.3", "--snr", "80", "--interval", "1", "--rate", "50", "-o"]
    CliRunner().invoke(command, [str(case_file), *words, str(tmp_path / "ac.csv")])
    table = pd.read_csv(tmp_path / "ac.csv")
    units = {"V": ("kV", 230), "P": ("MW", 200), "Q": ("Mvar", 200)}
    for name in [name for name in table if name[0] in units]:
        table[f"{name} ({units[name[0]][0]})"] = table.pop(name) * units[name[0]][1]
    case_file.write_text(case_file.read_text().replace("0.03 0.04", "0.03 0.05"))
    note = discover(table, case=case_file).notes[-1]
    assert "Beyond 3 standard errors: 10–35 is 12-16j, not 8.82-14.7j." in note


def test_inputs_are_both_powers_of_a_bus(record):
    with pytest.raises(InputError, match="P and Q of buses"):
        discover(nodes(record, 3, 4, 5, 6), inputs="P_5")


def test_a_sparser_equivalent_of_the_network_gives_no_false_line(shared_data):
    """Four load steps leave IEEE 14 free in several directions, along which true lines can be traded away."""
    table = pd.read_csv(shared_data / "andes" / "ieee14_classical.csv").query("run == 1")
    true = pd.read_csv(shared_data / "andes" / "ieee14_classical_branches.csv")
    stators = {(b, a): 1 / complex(g, y) for a, b, g, y, kind in true.values if kind == "stator"}
    model = discover(nodes(metered(table.drop(columns="run"), stators), *range(1, 15)))
    assert "fit about as well" in model.warnings[0]
    assert set() < {line.nodes for line in model.lines} < set(zip(true["from"], true["to"], strict=True))
