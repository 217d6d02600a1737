"""A model as a semi-explicit DAE of first order: y' = f(y, z), 0 = g(y, z)."""

import re
from collections.abc import Sequence
from dataclasses import replace

from vid2dae.expr.elimination import Block, Ratio, blocks, solve, substitute
from vid2dae.expr.notation import DERIVATIVES
from vid2dae.expr.parser import read
from vid2dae.expr.tree import Name, Node, Sum, names_in, negated, spell
from vid2dae.model.parts import Contents, Equation


class Dae:
    """Sorts a model's names by what gives their values.

    Attributes:
        states: the differential variables, and the velocities of those of second order.
        algebraic: the variables that the constraints are said to fix, measured or not.
        rates: each state's derivative.
        definitions: names with a closed form: positions, grid frequencies, solved algebraic variables.
        solved: those of the definitions that come from constraints.
        unknowns, residuals: the algebraic variables without a closed form, and their equations.
        totals: the invariants that help fix algebraic variables, by the name of their value in a run.
    """

    def __init__(self, model: Contents) -> None:
        self.inputs = model.inputs
        self.algebraic = [rule.solves_for for rule in model.constraints if rule.solves_for]
        self.states: list[str] = []
        self.rates: list[Node] = []
        self.definitions: dict[Node, Node] = {}
        self.solved: dict[str, Ratio] = {}
        self.unknowns: list[str] = []
        self.residuals: list[Node] = []
        self.totals: dict[str, int] = {}
        for motion in model.dynamics:
            names = [motion.variable + suffix for suffix in DERIVATIVES[: motion.order + 1]]
            self.states += names[:-1]
            self.rates += map(Name, names[1:])
            self.definitions[Name(names[-1])] = read(motion.rhs)
        self.definitions |= {Name(name): read(text) for name, text in model.positions.items()}
        self.frequencies = _frequencies(model)
        self.definitions = {Name(a): Name(b) for a, b in self.frequencies.items()} | self.definitions
        self._fix_algebraic(model)

    def gives(self, name: str) -> bool:
        return Name(name) in self.definitions or name in (*self.states, *self.unknowns, *self.inputs)

    def _fix_algebraic(self, model: Contents) -> None:
        """Use the constraints alone where they suffice, and otherwise the invariants too."""
        rules = sorted(model.constraints, key=lambda rule: (rule.solves_for is None, rule.doubtful))
        constraints = [read(rule.expr) for rule in rules]
        totals = {f"total {i}": i for i in range(len(model.invariants))}
        invariants = [
            Sum((read(model.invariants[i].expr), negated(Name(name)))) for name, i in totals.items()
        ]
        for equations in (constraints, [*constraints, *invariants]):
            waiting = {name for name in (*model.variables, *self.algebraic) if not self.gives(name)}
            for block in blocks(equations, waiting):
                if (square := _square(block)) is None:
                    continue
                used = set().union(*map(names_in, square.equations))
                self.totals |= {name: i for name, i in totals.items() if name in used}
                if ratios := solve(square):
                    self.solved |= ratios
                    self.definitions |= {Name(name): ratio.tree() for name, ratio in ratios.items()}
                else:
                    self.unknowns += square.unknowns
                    self.residuals += square.equations


def reduced(model: Contents) -> tuple[Equation, ...] | None:
    """The dynamics in the differential variables alone, or None where there is no closed form."""
    dae = Dae(model)
    allowed = {*dae.states, *dae.frequencies, *dae.inputs, "t"}
    equations = []
    for motion in model.dynamics:
        rate: Node | None = read(motion.rhs)
        if rate is not None and (solved := names_in(rate) & set(dae.solved)):
            rate = substitute(rate, {name: dae.solved[name] for name in solved})
            motion = replace(motion, rhs=spell(rate), terms=()) if rate else motion
        if rate is None or not names_in(rate) <= allowed:
            return None
        equations.append(motion)
    return tuple(equations) or None


def _frequencies(model: Contents) -> dict[str, str]:
    """In a grid's columns, omega_i is the rate of phi_i."""
    moving = {motion.variable for motion in model.dynamics}
    nodes = (found[1] for name in model.variables if (found := re.fullmatch(r"omega_(\w+)", name)))
    return {
        f"omega_{i}": f"phi_{i}_dot" for i in nodes if f"phi_{i}" in moving and f"omega_{i}" not in moving
    }


def _square(block: Block) -> Block | None:
    """The first equations that give one to each unknown, or None if there are too few."""
    for count in range(len(block.unknowns), len(block.equations) + 1):
        if (rows := _matching(block.unknowns, block.equations[:count])) is not None:
            return Block(block.unknowns, [block.equations[row] for row in rows])
    return None


def _matching(unknowns: Sequence[str], equations: Sequence[Node]) -> list[int] | None:
    if len(equations) == 1:
        return [0]
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_bipartite_matching

    incidence = [[name in names for name in unknowns] for names in map(names_in, equations)]
    rows = maximum_bipartite_matching(csr_array(incidence), perm_type="row")
    return rows.tolist() if rows.min() >= 0 else None
