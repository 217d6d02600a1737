import numpy as np
import pytest

from vid2dae import Model, discover
from vid2dae.errors import InputError
from vid2dae.systems.grid import ieee, read_matpower

pytestmark = pytest.mark.filterwarnings("ignore::vid2dae.errors.Vid2daeWarning")


def true_lines(grid):
    return {(grid.nodes[i], grid.nodes[j]): k for (i, j), k in zip(grid.ends, grid.strength, strict=True)}


def strengths(model):
    return {line.nodes: line.strength for line in model.lines}


def constants(model, name):
    return {int(q.of.removeprefix("phi_")): q.value for q in model.quantities if q.name == name}


@pytest.fixture(scope="module")
def model(kicked):
    return discover(kicked)


def test_lines_are_found_within_their_standard_errors(model, four_bus):
    lines = true_lines(four_bus)
    assert (model.status, model.system, len(model.constraints)) == ("ok", "grid", 6)
    assert strengths(model) == pytest.approx(lines, rel=0.005)
    scores = [(line.strength - lines[line.nodes]) / line.stderr for line in model.lines]
    assert 0.3 < np.sqrt(np.mean(np.square(scores))) < 2


def test_generators_and_their_constants_come_from_the_data(model):
    assert [motion.order for motion in model.dynamics] == [2, 2, 1, 1, 1, 1]
    assert constants(model, "H") == pytest.approx({1: 4 * 1.82, 2: 4 * 3.18}, rel=0.01)
    assert list(constants(model, "D").values()) == pytest.approx([50] * 6, rel=0.02)
    injected = [1.82, 3.18, -0.5, -0.8, -1.7, -2.0]
    assert list(constants(model, "injected").values()) == pytest.approx(injected, abs=0.005)
    assert any("synchronises at 60.000 Hz" in note for note in model.notes)


def test_the_saved_model_simulates_the_data(model, kicked, tmp_path):
    model.save(tmp_path / "grid.json")
    simulated = Model.load(tmp_path / "grid.json").simulate(run=0)
    np.testing.assert_allclose(simulated.phi_1, kicked.phi_1[:100], atol=0.02)


def test_unmarked_kicks_start_runs(kicked):
    model = discover(kicked.drop(columns="run"))
    assert model.status == "ok"
    assert [run.start for run in model.runs] == pytest.approx([0, 1, 2, 3, 4])


def test_without_frequencies_the_order_comes_from_the_phases(kicked):
    model = discover(kicked.drop(columns=kicked.filter(like="omega")))
    assert [motion.order for motion in model.dynamics] == [2, 2, 1, 1, 1, 1]
    assert model.status == "ok"
    assert constants(model, "H") == pytest.approx({1: 7.28, 2: 12.72}, rel=0.1)


def test_the_papers_method_finds_clean_lines(four_bus):
    model = discover(four_bus.simulate(kicks=5, size=0.3, interval=1), method="paper")
    assert strengths(model) == pytest.approx(true_lines(four_bus), rel=1e-3)


@pytest.mark.parametrize("reactive", [False, True])
def test_lossy_lines_give_their_shift(reactive):
    grid = ieee(4, lossy=True)
    model = discover(grid.simulate(kicks=6, size=0.3, snr=40, interval=1, reactive=reactive))
    assert (model.status, len(model.constraints)) == ("ok", 12 if reactive else 6)
    assert strengths(model) == pytest.approx(true_lines(grid), rel=0.015)
    # Every line of this system has a fifth as much resistance as reactance.
    for line, shift in zip(model.lines, [0, 0, *[np.arctan(0.2)] * 4], strict=True):
        assert abs(line.shift - shift) < 3 * line.shift_stderr < 0.1


def test_reactive_power_that_does_not_fit_is_left_out(kicked, four_bus):
    model = discover(kicked.assign(**{f"Q_{i}": np.sin(i * kicked.t) for i in range(1, 7)}))
    assert strengths(model).keys() == true_lines(four_bus).keys()
    assert "Reactive power was left out" in model.warnings[0]


@pytest.mark.parametrize(("buses", "snr", "seed"), [(4, 10, 3), (4, 0, 7), (4, 0, 1), (9, 0, 0)])
def test_one_weak_kick_never_gives_a_false_line(buses, snr, seed):
    grid = ieee(buses)
    model = discover(grid.simulate(kicks=1, snr=snr, seed=seed))
    assert strengths(model).keys() <= true_lines(grid).keys()
    assert model.status == "partial"
    assert "node" in model.warnings[0]


def test_a_grid_at_rest_gives_no_lines_and_no_dynamics(four_bus):
    table = four_bus.simulate(kicks=1, size=0)
    table.iloc[:, 2:] += 1e-3 * np.random.default_rng(0).normal(size=(200, 18))
    model = discover(table)
    assert (model.status, model.lines, model.dynamics) == ("partial", (), ())
    assert "Too little excitation to settle the lines at nodes 1 to 6" in model.warnings[0]


def test_an_unmeasured_bus_leaves_its_neighbours_unresolved():
    grid = ieee(9)
    table = grid.simulate(kicks=6, snr=40, interval=1)
    model = discover(table.drop(columns=["phi_8", "omega_8", "P_8"]))
    assert model.status == "partial"
    assert strengths(model).keys() <= true_lines(grid).keys()
    assert "No set of lines explains the power at nodes 7 and 9." in model.warnings[0]
    assert {(2, 5), (10, 11)} <= strengths(model).keys()
    assert not {"P_7", "P_9"} & {rule.solves_for for rule in model.constraints if not rule.doubtful}


def test_errors_that_grow_with_the_reading_do_not_spoil_clean_data(four_bus):
    table = four_bus.simulate(kicks=4, interval=1)
    table.iloc[:, 2:] *= 1 + 1e-4 * np.random.default_rng(0).normal(size=(400, 18))
    assert discover(table).status == "ok"


def test_a_miscalibrated_meter_gives_the_lines_but_not_ok(kicked, four_bus):
    model = discover(kicked.assign(P_5=1.04 * kicked.P_5))
    assert model.status == "partial"
    assert strengths(model) == pytest.approx(true_lines(four_bus), rel=0.04)


def test_a_case_shows_the_missing_and_extra_lines(case_file):
    table = read_matpower(case_file).simulate(kicks=2, snr=40, interval=1)
    case_file.write_text(case_file.read_text().replace("20 35 0    0.1", "20 99 0    0.1"))
    assert any("Missing: none. Extra: 20–35." in note for note in discover(table, case=case_file).notes)
    table = read_matpower(case_file).simulate(kicks=2, snr=40, interval=1)
    case_file.write_text(case_file.read_text().replace("20 99", "20 35"))
    assert any("Missing: 20–35. Extra: none." in note for note in discover(table, case=case_file).notes)


def test_options_of_other_systems_are_refused(kicked):
    with pytest.raises(InputError, match="--degree does not apply"):
        discover(kicked, system="grid", degree=3)


def test_a_node_that_injects_nothing_has_no_constant_in_its_equation():
    grid = ieee(9)
    model = discover(grid.simulate(kicks=3, snr=40, interval=1))
    has_constant = [any(term.term == "1" for term in equation.terms) for equation in model.dynamics]
    assert has_constant == list(np.abs(grid.injected) > 1e-9)


def test_the_balances_take_the_null_space_out_of_the_library(model):
    first, *_, last = model.refinements
    assert (first.nullity, last.nullity) == (len(model.constraints), 0)
    # One small value stays: round the network's one loop, the angles add up to zero.
    small = [np.sum(np.array(step.singular_values) < 0.05) for step in (first, last)]
    assert small == [len(model.constraints) + 1, 1]


def test_hidden_quarters_are_predicted_to_within_the_noise(model, kicked, four_bus):
    clean = four_bus.simulate(kicks=5, size=0.2, interval=1)
    noise = np.sqrt(np.mean((kicked - clean).filter(like="phi").to_numpy() ** 2))
    assert 0.7 * noise < model.validation.held_out < 1.2 * noise


def test_the_runner_up_is_another_network_far_behind(model):
    (rival,) = model.alternatives
    assert rival.score > 50 and "The network without" in rival.advice and rival.advice in str(model)
