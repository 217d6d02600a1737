"""The result of a discovery."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from vid2dae.errors import InputError
from vid2dae.expr import latex, parser
from vid2dae.expr.notation import DERIVATIVES, Notation
from vid2dae.model import dae, file, statements
from vid2dae.model.parts import Contents, Equation

if TYPE_CHECKING:
    import pandas as pd
    import sympy


@dataclass(frozen=True, kw_only=True, repr=False)
class Model(Contents):
    """Constraints, coordinates and differential equations, with how far they can be trusted.

    `discover`, `fit` and `load` make one. Its attributes are the keys of the model file, which
    docs/model-file.md lists. Check `status` before the rest.
    """

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model file to `path`, replacing any file of that name."""
        file.write(self, Path(path), self._version())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read the model file at `path`. Its expressions are checked as text; nothing in it is run."""
        try:
            model = file.read(cls, Path(path))
            model._check()
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        return model

    def simulate(
        self,
        *,
        duration: float | None = None,
        times: ArrayLike | None = None,
        initial: Mapping[str, float] | None = None,
        run: int | None = None,
        inputs: Any = None,
    ) -> "pd.DataFrame":
        """Integrate the equations. With no arguments, this repeats each run of the fitted data.

        Args:
            duration: how long to simulate from the run's start, at the data's sampling rate.
            times: the times to report, instead of a duration. The first is the start.
            initial: values that replace the run's own, such as `{"theta": 1.0, "theta_dot": 0}`.
                Algebraic variables follow from the constraints.
            run: the one run to start from, counted from 0; the first if `times` or `initial` is given.
            inputs: in place of the recorded ones, a table with a time column (anything that `read` takes),
                or constants such as `{"dose": 5}`. A table's runs and times are then those simulated.

        Returns:
            Columns `run` (if there are several), `t`, the measured variables, then the coordinates
            and their velocities. If the solution cannot be continued, later rows are NaN, with a warning.

        Example:
            >>> model.simulate(duration=24, inputs={"Dose": 5})
        """
        from vid2dae.model.scenario import simulate

        return simulate(self, duration, times, initial or {}, run, inputs).to_frame()

    def reduced(self) -> tuple[Equation, ...] | None:
        """The dynamics with the algebraic variables eliminated, or None if that has no closed form."""
        return dae.reduced(self)

    def to_sympy(self, *, reduced: bool = False) -> "list[sympy.Eq]":
        """The constraints, then `Eq(theta_ddot, ...)` for each differential equation, in plain symbols.

        With `reduced`, only the differential equations, without algebraic variables.
        """
        import sympy

        from vid2dae.model.expressions import parse

        sides = [] if reduced else [(rule.expr, "0") for rule in self.constraints]
        motions = self._reduced_or_error() if reduced else self.dynamics
        sides += [(motion.variable + DERIVATIVES[motion.order], motion.rhs) for motion in motions]
        return [sympy.Eq(parse(left), parse(right), evaluate=False) for left, right in sides]

    def to_latex(self, *, reduced: bool = False) -> str:
        """The equations with their standard errors, as an `aligned` environment for amsmath.

        With `reduced`, the algebraic variables are eliminated from the dynamics.
        """
        notation = latex.Latex(self.variables, self.labels)
        if reduced:
            return latex.aligned(
                [statements.equation(motion, notation) for motion in self._reduced_or_error()]
            )
        return latex.aligned(list(self._statements(notation)))

    def to_sbml(self) -> str:
        """First-order equations as an SBML document, with their reactions if they have a scheme."""
        from vid2dae.model.sbml import to_sbml

        return to_sbml(self)

    def coupling_matrix(self) -> "pd.DataFrame":
        """A grid's line strengths as a symmetric table, with node numbers for rows and columns."""
        import pandas as pd

        phases = (name.removeprefix("phi_") for name in self.variables if name.startswith("phi_"))
        nodes = sorted({int(i) for i in phases if i.isdecimal()}.union(*(line.nodes for line in self.lines)))
        if not nodes:
            raise InputError("the model is not of a grid, so it has no coupling matrix")
        place = {node: i for i, node in enumerate(nodes)}
        matrix = np.zeros((len(nodes), len(nodes)))
        for line in self.lines:
            i, j = (place[node] for node in line.nodes)
            matrix[i, j] = matrix[j, i] = line.strength
        return pd.DataFrame(matrix, index=nodes, columns=nodes)

    def __repr__(self) -> str:
        counts = f"{len(self.constraints)} constraint(s), {len(self.dynamics)} differential equation(s)"
        return f"<Model of {self.system} data, status {self.status}: {counts}>"

    def __str__(self) -> str:
        lines = (" ".join(pieces) for pieces in self._statements(Notation(self.variables, self.labels)))
        return "\n".join([repr(self), *lines, *self._remarks()])

    def _repr_latex_(self) -> str | None:
        """Jupyter shows a model as its typeset equations."""
        rows = list(self._statements(latex.Latex(self.variables, self.labels)))
        cautions = [] if self.status == "ok" else [f"Status: {self.status}"]
        return latex.display(rows, [*self._remarks(), *cautions, *self.warnings]) if rows else None

    def _remarks(self) -> Iterator[str]:
        """What is shown under the equations, as plain text."""
        plain = Notation(self.variables, self.labels)
        if self.inputs:
            yield f"Inputs: {', '.join(map(plain.symbol, self.inputs))}"
        yield from (f"Event: {statements.event(event, plain)}" for event in self.events)
        for rival in self.alternatives:
            behind = "" if rival.score is None else f", {statements.behind(rival.score)}"
            laws = "; ".join(" ".join(statements.equation(motion, plain)) for motion in rival.dynamics)
            yield f"Runner-up{behind}: {'. '.join(filter(None, (laws, rival.advice)))}"

    def _statements(self, notation: Notation) -> Iterator[list[str]]:
        for rule in self.constraints:
            yield statements.constraint(rule, notation) + [notation.remark("(doubtful)")] * rule.doubtful
        for invariant in self.invariants:
            yield statements.invariant(invariant, notation)
        yield from (statements.coordinate(q, notation) for q in self.coordinates)
        yield from (statements.equation(motion, notation) for motion in self.dynamics)
        yield from statements.readings(self, notation)
        yield from (statements.parameter(each, notation) for each in self.parameters)

    def _version(self) -> int:
        """The lowest version of the file whose readers all simulate this model rightly."""
        is_unmeasured = any(rule.solves_for not in (None, *self.variables) for rule in self.constraints)
        return 2 if self.inputs or self.events or is_unmeasured else 1

    def _reduced_or_error(self) -> tuple[Equation, ...]:
        if (motions := self.reduced()) is None:
            raise InputError(
                "the algebraic variables cannot be eliminated in closed form; use the full model"
            )
        return motions

    def _check(self) -> None:
        """What a file's types alone do not ensure."""
        motions = [*self.dynamics, *(motion for rival in self.alternatives for motion in rival.dynamics)]
        names = [*self.variables, *(q.name for q in self.coordinates), *(m.variable for m in motions)]
        if odd := [name for name in (*names, *self.inputs) if not name.isidentifier()]:
            raise InputError(f"the model file is broken: {odd[0][:40]!r} is not a plain name")
        if any(motion.order not in (1, 2) for motion in motions):
            raise InputError("the model file is broken: an equation's order should be 1 or 2")
        if len({motion.variable for motion in self.dynamics}) < len(self.dynamics):
            raise InputError("the model file is broken: a variable has two differential equations")
        states = {m.variable + suffix for m in self.dynamics for suffix in DERIVATIVES[: m.order]}
        if odd := [
            n for given in (self.initial, *(e.resets for e in self.events)) for n in given.keys() - states
        ]:
            raise InputError(f"the model file is broken: it sets {odd[0][:40]!r}, which is not a state")
        for run in self.runs:
            lengths = {len(values) for values in run.inputs.values() if isinstance(values, tuple)}
            if (
                lengths - {len(run.times)}
                or not np.isfinite(run.times).all()
                or (np.diff(run.times) <= 0).any()
            ):
                raise InputError("the model file is broken: an input needs one value at each of rising times")
        texts = [
            *(text for event in self.events for text in (event.trigger, *event.resets.values())),
            *self.initial.values(),
            *(rule.expr for rule in self.constraints),
            *(invariant.expr for invariant in self.invariants),
            *(q.expr for q in self.coordinates),
            *self.positions.values(),
            *(step.removed for step in self.refinements if step.removed is not None),
            *(motion.rhs for motion in motions),
            *(term.term for rule in self.constraints for term in rule.terms),
            *(term.term for motion in motions for term in motion.terms),
        ]
        for text in texts:
            parser.read(text)
