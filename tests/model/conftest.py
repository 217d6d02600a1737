"""Models with known equations, written out as the domains would return them."""

from dataclasses import replace

import numpy as np
import pytest

from vid2dae.model import Model
from vid2dae.model.parts import (
    Alternative,
    Coefficient,
    Constraint,
    Coordinate,
    Equation,
    Evidence,
    Invariant,
    Line,
    Link,
    Quantity,
    Refinement,
    Run,
    Validation,
)
from vid2dae.series import TimeSeries


def motion(variable, order, *terms):
    rhs = " + ".join(f"({value!r})*{term}" for term, value, _ in terms)
    return Equation(variable, order, rhs, tuple(Coefficient(*term) for term in terms))


def rule(solves_for, *terms, **more):
    written = motion("", 1, *terms)
    return Constraint(written.rhs, written.terms, solves_for=solves_for, **more)


@pytest.fixture
def pendulum():
    return Model(
        status="ok",
        system="mechanics",
        variables=("x", "y"),
        units={"x": "px", "y": "px"},
        time_unit="s",
        constraints=(
            Constraint(
                "(x - 487.3)**2 + (y - 75.6)**2 - 356.4**2",
                distance=0.06,
                link=Link(("x", "y"), (487.3, 75.6), 356.4),
            ),
        ),
        coordinates=(
            Coordinate(
                "theta", "atan2(x - 487.3, y - 75.6)", "the angle from rest about (487.3, 75.6)", True
            ),
        ),
        positions={"x": "487.3 + 356.4*sin(theta)", "y": "75.6 + 356.4*cos(theta)"},
        dynamics=(motion("theta", 2, ("sin(theta)", -12.0, 0.002), ("theta_dot", -0.15, 0.0005)),),
        alternatives=(Alternative((motion("theta", 2, ("theta", -11.9, 0.03)),), "Film a wider swing."),),
        quantities=(Quantity("period", 1.8138, 0.0002, "s", remark="for small swings"),),
        refinements=(
            Refinement(None, (2.0, 0.5, 0.0), 1, float("inf")),
            Refinement("y**2", (2.0, 0.5), 0, 4.0),
        ),
        validation=Validation(0.1, "px", 8.0, held_out=0.12),
        runs=(Run(0.0, 8.0, {"theta": 0.8, "theta_dot": 0.0}, 481),),
        provenance={"version": "0.1.0", "inputs": ["pendulum.mp4"], "options": {"fps": 60.0}},
    )


@pytest.fixture
def enzyme():
    """The SODAs paper's first network: Michaelis-Menten with Vmax = 10 and Km = 5.5."""
    return Model(
        status="ok",
        system="reactions",
        variables=("A", "B", "E1", "AE1"),
        labels={"A": "[A]"},
        constraints=(
            rule("E1", ("E1", 1.0, None), ("AE1", 1.0, 0.004), ("1", -2.0, 0.003), distance=0.02),
            rule("AE1", ("A*E1", 1.0, None), ("AE1", -5.5, 0.05), doubtful=True),
        ),
        invariants=(Invariant("A + B", (10.0, 20.0)),),
        dynamics=(motion("A", 1, ("AE1", -5.0, 0.02)), motion("B", 1, ("AE1", 5.0, 0.02))),
        validation=Validation(4.8, "%", 4.0),
        runs=(Run(0.0, 4.0, {"A": 10.0, "B": 0.0}, 41), Run(0.0, 4.0, {"A": 20.0, "B": 0.0}, 41)),
    )


@pytest.fixture
def ring():
    """Makes a ring of nodes joined by lines of strength 5. Node 1 is a generator, pushed off by 0.3 rad."""

    def make(size):
        nodes = range(1, size + 1)

        def flows(i):
            return [(f"sin(phi_{i} - phi_{j})", -5.0, 0.03) for j in ((i - 2) % size + 1, i % size + 1)]

        return Model(
            status="ok",
            system="grid",
            variables=tuple(f"{kind}_{i}" for kind in ("phi", "omega", "P") for i in nodes),
            constraints=tuple(rule(f"P_{i}", (f"P_{i}", 1.0, None), *flows(i)) for i in nodes),
            dynamics=(
                motion("phi_1", 2, ("P_1", -10.0, 0.1), ("omega_1", -2.0, 0.1)),
                *(motion(f"phi_{i}", 1, (f"P_{i}", -50.0, 0.1)) for i in nodes[1:]),
            ),
            lines=tuple(Line((i, i % size + 1), 5.0, 0.03) for i in nodes),
            quantities=tuple(Quantity("D", 7.5, 0.1, of=f"phi_{i}") for i in nodes),
            runs=(Run(0.0, 2.0, {**{f"phi_{i}": 0.0 for i in nodes}, "phi_1": 0.3, "omega_1": 0.0}, 201),),
        )

    return make


@pytest.fixture
def observed():
    """Gives a model the evidence of its own simulation, measured with noise of 2% of each spread."""

    def observe(model, still=None):
        exact = TimeSeries.from_frame(model.simulate())
        noise = np.random.default_rng(0).normal(size=exact.values.shape) * 0.02 * exact.values.std(axis=0)
        noisy = replace(exact, values=exact.values + noise)
        states = [name for name in exact.names if name not in model.variables]
        measured = [series.select(model.variables) for series in (noisy, exact)]
        derived = [series.select(states) if states else None for series in (noisy, exact)]
        return replace(model, evidence=Evidence(*measured, *derived, still=still))

    return observe
