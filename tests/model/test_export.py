import re
from dataclasses import replace

import numpy as np
import pytest
import sympy as sp

from vid2dae.errors import InputError
from vid2dae.model import Model
from vid2dae.model.expressions import parse
from vid2dae.model.parts import Constraint, Equation


def network(rate, *constraints):
    names = tuple(sorted(set(re.findall(r"[A-Z]\w*", " ".join([rate, *constraints])))))
    dynamics = tuple(Equation(name, 1, rate if name == "A" else "0") for name in names if len(name) == 1)
    return Model(
        status="ok", variables=names, constraints=tuple(map(Constraint, constraints)), dynamics=dynamics
    )


def test_one_enzyme_reduces_to_michaelis_menten(enzyme):
    assert [motion.rhs for motion in enzyme.reduced()] == ["-10.0*A/(A + 5.5)", "10.0*A/(A + 5.5)"]
    A = sp.Symbol("A")
    assert enzyme.to_sympy(reduced=True)[1] == sp.Eq(sp.Symbol("B_dot"), 10.0 * A / (A + 5.5))
    assert r"\text{B}' &= \frac{10\,\text{[A]}}{\text{[A]} + 5.5}" in enzyme.to_latex(reduced=True)


def test_a_shared_enzyme_reduces_to_competitive_inhibition():
    model = network("-3*AE - F1 + B", "A*E1 - 2*AE", "B*E1 - 4*BE", "E1 + AE + BE - 5", "F1*(1 + A) - 7")
    a, b = 1.3, 0.6
    expected = -15 * a / (2 * (1 + b / 4) + a) - 7 / (1 + a) + b
    assert float(parse(model.reduced()[0].rhs).subs({"A": a, "B": b})) == pytest.approx(expected)


def test_a_factor_of_the_whole_denominator_cancels():
    assert network("Z1*A**2", "A*Z1 + 5*A - 10").reduced()[0].rhs == "-5.0*A**2 + 10.0*A"
    assert network("Z1", "A*Z1 + 5*A - 10").reduced()[0].rhs == "-5.0 + 10.0/A"


def test_elimination_gives_up_where_the_closed_form_is_huge_or_absent():
    wide = "(A + B + C + D + F + 1)**60"
    for model in (
        network("Z1", f"{wide}*Z1 - 1"),
        network("Z1", "sin(Z1) - A"),
        network("Z1", "Z1 + Z2 - A", "2*Z1 + 2*Z2 - 1"),
    ):
        assert model.reduced() is None
        with pytest.raises(InputError, match="cannot be eliminated"):
            model.to_sympy(reduced=True)


def test_sympy_gets_constraints_then_dynamics(pendulum):
    circle, motion = pendulum.to_sympy()
    theta, speed, acceleration = sp.symbols("theta theta_dot theta_ddot")
    assert float(circle.lhs.subs({"x": 487.3, "y": 432.0})) == pytest.approx(0, abs=1e-6)
    assert motion == sp.Eq(acceleration, -12.0 * sp.sin(theta) - 0.15 * speed)


def test_jupyter_shows_typeset_equations_with_any_caution(pendulum, ring):
    shown = replace(pendulum, status="partial", warnings=("The arc is shallow.",))._repr_latex_()
    assert r"\ddot{\theta} &= -12.000(2)\,\sin \theta - 0.1500(5)\,\dot{\theta}" in shown
    assert "Status: partial" in shown
    assert "The arc is shallow." in shown
    assert "76 are not shown" in ring(50)._repr_latex_()


def test_names_cannot_become_latex_commands(enzyme):
    latex = replace(enzyme, labels={"A": r"\input{notes} 5% $a_b$ <b>#&~^"}).to_latex()
    assert r"\input" not in latex
    assert "<b" not in latex
    assert not re.search(r"(?<!\\)[%$#]|~", latex)
    assert all(not set(words) & set("\\_^&") for words in re.findall(r"\\text\{(.*?)\}", latex))
    assert len(re.findall(r"(?<!\\)\{", latex)) == len(re.findall(r"(?<!\\)\}", latex))


def test_the_coupling_matrix_is_symmetric_and_keeps_unconnected_nodes(ring, pendulum):
    model = ring(4)
    matrix = replace(model, lines=model.lines[:2]).coupling_matrix()
    assert list(matrix.index) == list(matrix.columns) == [1, 2, 3, 4]
    np.testing.assert_array_equal(matrix, [[0, 5, 0, 0], [5, 0, 5, 0], [0, 5, 0, 0], [0, 0, 0, 0]])
    with pytest.raises(InputError, match="not of a grid"):
        pendulum.coupling_matrix()
