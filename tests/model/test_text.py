import subprocess
import sys
from dataclasses import replace

import pytest

from vid2dae.expr.notation import Notation
from vid2dae.expr.parser import read
from vid2dae.model.parts import Coefficient, Equation, Validation
from vid2dae.report import describe
from vid2dae.report.text import WIDTH, printable


def test_a_pendulum_reads_like_a_lab_book(pendulum):
    assert describe(pendulum).splitlines()[:4] == [
        "Constraint   (x - 487.3)² + (y - 75.6)² = 356.4²   within 0.06 px",
        "Coordinate   θ, the angle from rest about (487.3, 75.6)",
        "Dynamics     θ'' = -12.000(2) sin θ - 0.1500(5) θ'",
        "Simulated    follows the track to 0.1 px over 8.0 s",
    ]
    for part in (
        "left out of the fit",
        "Runner-up    θ'' = -11.90(3) θ",
        "period = 1.8138(2) s",
        "0.00 to 8.00 s",
    ):
        assert part in describe(pendulum)


def test_a_network_shows_its_laws_doubts_and_reduced_form_in_the_users_names(enzyme):
    text = " ".join(describe(enzyme).split())
    for part in (
        "E1 + 1.000(4) AE1 = 2.000(3)",
        "[A]·E1 = 5.50(5) AE1 doubtful",
        "[A] + B is constant in each run: 10, 20",
        "Algebraic E1, AE1",
        "Reduced [A]' = -10 [A] / ([A] + 5.5)",
    ):
        assert part in text


def test_a_model_that_misses_does_not_claim_to_follow(pendulum):
    text = describe(
        replace(pendulum, status="partial", validation=Validation(35.0, "px", 2.0, restarted=True))
    )
    assert text.startswith("Status       partial")
    assert "differs from the track by 35 px for 2.0 s at a time" in text


@pytest.mark.parametrize(
    ("value", "stderr", "shown"),
    [
        (9.7981, 0.0021, "9.798(2)"),
        (9.7981, 0.0014, "9.7981(14)"),
        (0.99996, 0.00096, "1.0000(10)"),
        (4095.3, 32.0, "4100(30)"),
        (0.002, 0.5, "0.0(5)"),
        (1.2341e-7, 4e-10, "1.234(4)×10⁻⁷"),
        (5.0, 1e-13, "5.000000(1)"),
        (224960.4, None, "224960"),
        (2.5e9, None, "2.5×10⁹"),
        (0.0, None, "0"),
        (1.5, float("nan"), "1.5"),
    ],
)
def test_digits_stop_where_the_error_starts(value, stderr, shown):
    assert Notation().number(value, stderr) == shown


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("theta_dot*Abs(theta_dot)", "θ' |θ'|"),
        ("sin(theta)*theta_dot**2", "sin(θ) θ'²"),
        ("sin(theta1)**2 - sign(s_dot)", "sin² θ₁ - sign(s')"),
        ("1.0000001*a + 1.01*b + 1", "a + 1.01 b + 1"),
        ("a - (b - c)", "a - (b - c)"),
        ("a/(b*c) - 1/d**2", "a / (b c) - 1 / d²"),
        ("(-2)**3*(a*b)**2", "(-2)³ (a b)²"),
    ],
)
def test_expressions_keep_their_meaning(text, shown):
    assert Notation().expression(read(text)) == shown


def test_a_bracketed_sum_is_one_term(pendulum):
    term = "(theta2_ddot*cos(theta1 - theta2) + theta2_dot**2*sin(theta1 - theta2))"
    model = replace(pendulum, dynamics=(Equation("theta1", 2, "0", (Coefficient(term, -0.5, 0.002),)),))
    assert "θ₁'' = -0.500(2) (θ₂'' cos(θ₁ - θ₂) + θ₂'² sin(θ₁ - θ₂))" in describe(model)


def test_names_are_shown_as_written_but_cannot_pass_for_arithmetic_or_steer_a_terminal():
    notation = Notation(["theta", "a", "b", "v_dot"], {"a": "A + B", "b": "\x1b[2J角度"})
    assert notation.expression(read("theta*a_dot*v_dot")) == 'theta·"A + B"\'·v_dot'
    assert "\x1b" not in notation.symbol("b")
    assert "角度" in notation.symbol("b")


def test_a_console_gets_only_what_it_can_print(pendulum):
    lines = describe(pendulum, encoding="ascii").splitlines()
    assert lines[0].startswith("Constraint   (x - 487.3)^2 + (y - 75.6)^2 = 356.4^2")
    assert lines[2] == "Dynamics     theta'' = -12.000(2) sin theta - 0.1500(5) theta'"
    assert printable("θ₁² Größe 2×10⁻³ 角", "cp1252") == "theta1² Größe 2×10^-3 \\u89d2"


def test_a_large_grid_is_abridged_without_hiding_doubts(ring):
    model = ring(500)
    doubted = tuple(replace(rule, doubtful=rule.solves_for == "P_99") for rule in model.constraints)
    lines = describe(replace(model, constraints=doubted)).splitlines()
    assert len(lines) < 50
    assert max(map(len, lines)) <= WIDTH
    assert any("492 more (1 doubtful)" in line for line in lines)
    assert "12–1: 5.00(3)" in describe(ring(12))


def test_loading_and_describing_import_nothing_heavy(tmp_path, pendulum):
    pendulum.save(tmp_path / "model.json")
    script = (
        "import sys; from vid2dae.model import Model; from vid2dae.report import describe;"
        "describe(Model.load(sys.argv[1]));"
        "print(*{'sympy', 'matplotlib', 'pandas', 'scipy'} & set(sys.modules))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, tmp_path / "model.json"], capture_output=True, check=True
    )
    assert not done.stdout.strip()
