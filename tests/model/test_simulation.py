from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ellipk, lambertw

from vid2dae.errors import InputError, Vid2daeWarning
from vid2dae.model import Model
from vid2dae.model.parts import Constraint, Equation, Invariant, Run
from vid2dae.model.simulation import Simulator


def alone(rhs, order=1, variables=("q",), **more):
    return Model(status="ok", variables=variables, dynamics=(Equation("q", order, rhs),), **more)


def substrate(t, start):
    """The closed form of Michaelis-Menten kinetics (Schnell and Mendoza), for Vmax = 10 and Km = 5.5."""
    return 5.5 * lambertw(start / 5.5 * np.exp((start - 10 * t) / 5.5)).real


def test_a_pendulum_returns_after_the_period_of_the_elliptic_integral(pendulum):
    free = replace(pendulum, dynamics=(Equation("theta", 2, "-12*sin(theta)"),))
    period = 4 * ellipk(np.sin(1.0) ** 2) / np.sqrt(12)
    table = free.simulate(times=[0, period / 2, 10 * period], initial={"θ": 2.0, "θ'": 0})
    np.testing.assert_allclose(table.theta, [2, -2, 2], atol=1e-6)
    np.testing.assert_allclose(table.x, 487.3 + 356.4 * np.sin([2, -2, 2]), atol=1e-3)


def test_defaults_are_the_fitted_runs_and_a_duration_keeps_their_rate(pendulum, enzyme):
    table = pendulum.simulate()
    assert list(table) == ["t", "x", "y", "theta", "theta_dot"]
    np.testing.assert_allclose(table.t, np.arange(481) / 60)
    assert table.theta[0] == 0.8
    np.testing.assert_allclose(pendulum.simulate(duration=1).t, np.arange(61) / 60)
    assert enzyme.simulate().groupby("run").A.first().tolist() == [10, 20]
    assert enzyme.simulate(run=1, initial={"B": 3}).loc[0, ["A", "B"]].tolist() == [20, 3]


def test_a_dae_follows_the_closed_form_from_consistent_initial_values(enzyme):
    table = enzyme.simulate(initial={"[A]": 15})
    expected = substrate(table.t.to_numpy(), 15)
    np.testing.assert_allclose(table.A, expected, rtol=1e-6)
    np.testing.assert_allclose(table.AE1, 2 * expected / (5.5 + expected), rtol=1e-6)


def test_an_invariant_fixes_an_algebraic_variable_with_each_runs_own_total(enzyme):
    model = replace(
        enzyme, constraints=enzyme.constraints[1:], invariants=(Invariant("E1 + AE1", (2.0, 4.0)),)
    )
    second = model.simulate(run=1)
    np.testing.assert_allclose(second.A, substrate(2 * second.t.to_numpy(), 20), rtol=1e-5)
    assert model.reduced() is None


def test_a_nonlinear_constraint_is_solved_on_the_branch_it_starts_on():
    model = alone("z", variables=("q", "z"), constraints=(Constraint("z**2 - q"),))
    model = replace(model, runs=(Run(0.0, 1.0, {"q": 4.0, "z": -1.8}, 11),))
    table = model.simulate()
    np.testing.assert_allclose(table.z, table.t / 2 - 2, rtol=1e-7)
    assert model.reduced() is None
    with pytest.warns(Vid2daeWarning, match="cannot be solved for z"):
        assert model.simulate(initial={"q": -1}).z.isna().all()


@pytest.mark.parametrize(("metre", "second"), [(1, 1), (1e-9, 1), (1e4, 1e3)])
def test_dry_friction_stops_a_spring_where_coulombs_law_says_in_any_units(metre, second):
    """Each half swing loses twice the friction over the stiffness: 1, -0.7, 0.4, then held at -0.1."""
    model = alone(f"(-q - {0.15 * metre}*sign(q_dot))/{second**2}", order=2)
    times = np.pi * second * np.array([0, 1, 2, 3, 20])
    table = model.simulate(times=times, initial={"q": metre, "q_dot": 0})
    np.testing.assert_allclose(table.q / metre, [1, -0.7, 0.4, -0.1, -0.1], atol=2e-4)


def test_a_stiff_system_takes_few_steps():
    times = np.linspace(0, 10, 11)
    path = Simulator(alone("-1e8*(q - cos(t))")).run(times, {"q": 1.0}, most_steps=2000)
    np.testing.assert_allclose(path.columns["q"], np.cos(times), atol=1e-6)


def test_a_clock_that_starts_late_loses_no_accuracy():
    table = alone("-1e8*(q - 2)").simulate(times=1.7e9 + np.arange(3), initial={"q": 1})
    np.testing.assert_allclose(table.q, [1, 2, 2], rtol=1e-7)


def test_a_blow_up_leaves_the_later_rows_empty_with_a_warning():
    with pytest.warns(Vid2daeWarning, match="stopped at t = (1|0.99)"):
        table = alone("q**2").simulate(times=[0, 0.5, 2], initial={"q": 1})
    np.testing.assert_allclose(table.q, [1, 2, np.nan], rtol=1e-6)


def test_a_run_that_would_never_end_is_given_up():
    path = Simulator(alone("-1e12*q", 2)).run(np.array([0.0, 1e3]), {"q": 1, "q_dot": 0}, most_steps=300)
    assert "would take over 300 steps" in path.failure


def test_a_grid_settles_at_its_damping_weighted_mean_phase(ring):
    """Power sums to zero, so 0.1 phi_1' + 0.2 phi_1 + 0.02 (the other phases) is conserved."""
    table = ring(6).simulate(duration=30)
    assert table.P_1[0] == pytest.approx(10 * np.sin(0.3))
    assert table.omega_2[0] == pytest.approx(250 * np.sin(0.3))
    np.testing.assert_allclose(table.filter(like="phi").iloc[-1], [0.06 / 0.3] * 6, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"initial": {"E1": 1}}, "E1 follows from the others; .* A, B"),
        ({"initial": {"Z": 1}}, "Z is not in the model"),
        ({"initial": {"A": "many"}}, "finite number"),
        ({"duration": -1}, "positive"),
        ({"duration": 1e12}, "over the limit"),
        ({"duration": 1, "times": [0, 1]}, "not both"),
        ({"times": [0, 2, 1]}, "increasing"),
        ({"run": 2}, "no run 2"),
    ],
)
def test_bad_arguments_are_explained(enzyme, options, cause):
    with pytest.raises(InputError, match=cause):
        enzyme.simulate(**options)


def test_an_incomplete_model_says_what_it_lacks(enzyme, ring):
    for model, cause in [
        (replace(enzyme, dynamics=()), "nothing to simulate"),
        (replace(enzyme, constraints=enzyme.constraints[:1]), "no equation gives AE1"),
        (replace(ring(4), dynamics=ring(4).dynamics[:3]), "no equation gives phi_4"),
        (replace(enzyme, runs=()), "give a duration"),
        (replace(enzyme, runs=(Run(0.0, 1.0, {"A": 1.0}),)), "no initial value for B"),
        (alone("q_dot"), "in a circle"),
    ]:
        with pytest.raises(InputError, match=cause):
            model.simulate()
