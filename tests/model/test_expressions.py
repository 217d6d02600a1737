import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from vid2dae.errors import InputError
from vid2dae.expr.parser import FUNCTIONS, read
from vid2dae.expr.program import Program
from vid2dae.expr.tree import spell
from vid2dae.model.expressions import parse

x, y = sp.symbols("x y")
SEEDED = settings(derandomize=True, deadline=None, max_examples=150, database=None)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x**2", -(x**2)),
        ("2^3 - x/y/2", 8 - x / (2 * y)),
        ("x - -y - (x - y)", 2 * y),
        ("x**-2 * y**(1/3)", y ** sp.Rational(1, 3) / x**2),
        ("1.5e-3*atan2(x - 1, y)", 0.0015 * sp.atan2(x - 1, y)),
        ("sign(x)*Abs(x) + sqrt(y) + cos(pi)", sp.sign(x) * sp.Abs(x) + sp.sqrt(y) - 1),
    ],
)
def test_arithmetic_follows_pythons_precedence(text, expected):
    assert parse(text) == expected


@pytest.mark.parametrize(
    "name", ["E1", "S", "I", "E", "N", "Q", "gamma", "lambda", "sin", "µ", "मात्रा", "角度"]
)
def test_names_are_plain_symbols_in_their_own_spelling(name):
    assert parse(f"2*{name}") == 2 * sp.Symbol(name)


@pytest.mark.parametrize(
    "text",
    [
        *("", "x +", "2x", "(x", "x)", "x = 1", "x.real", "x[0]", "'x'", "len(x)", "sin(x, y)", "x; y"),
        *("9**9**9", "x**y", "x**1000", "((x**9)**9)**9", "1e999", "1/0", "sqrt(-1)", "x*log(0)"),
        *("exp(exp(exp(x - x + 99)))", "exp(999999999*log(2*x))", "sin(" * 9 + "x" + ")" * 9),
        *("(" * 9999 + "x" + ")" * 9999, "-" * 9999 + "x", "x+" * 600_000 + "x"),
    ],
    ids=lambda text: text[:20],
)
def test_anything_but_bounded_arithmetic_is_refused(text):
    with pytest.raises(InputError, match="cannot read the expression"):
        parse(text)


def test_a_long_sum_is_not_a_deep_one():
    assert parse("+".join(["x"] * 5000)) == 5000 * x


PIECES = [*(f"{name}(" for name in FUNCTIONS), *"xy0129.e()))+-*/,^ ", "**", "pi", "1e300"]


@SEEDED
@given(st.text(max_size=12) | st.lists(st.sampled_from(PIECES), max_size=12).map("".join))
def test_any_text_gives_an_expression_or_our_own_error(text):
    try:
        assert isinstance(parse(text), sp.Expr)
    except InputError as error:
        assert "cannot read" in str(error)


FORMULAS = st.recursive(
    st.sampled_from(["x", "y", "2", "0.75", "pi"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            ["{} + {}", "{} - ({})", "{}*{}", "{}/(2 + ({})**2)", "-{}", "sin({})", "atan2({}, 3)"]
        ),
        inner,
        inner,
    ),
    max_leaves=5,
)


@settings(SEEDED, max_examples=60)
@given(FORMULAS)
def test_evaluating_and_respelling_agree_with_sympys_own_reader(text):
    try:
        tree = read(text)
    except InputError as error:
        assert "nested" in str(error) or "power above" in str(error)
        return
    expected = float(sp.sympify(text).subs({x: 0.3, y: -1.7}))
    for form in (tree, read(spell(tree))):
        assert Program([form], ["x", "y"])(np.array([0.3, -1.7]))[0] == pytest.approx(expected)
