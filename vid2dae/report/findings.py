"""What a model says, as labelled rows that the terminal and the page both lay out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

from vid2dae.expr.figures import decimals_for
from vid2dae.expr.notation import Notation
from vid2dae.expr.parser import read
from vid2dae.expr.tree import names_in
from vid2dae.model import Model, statements
from vid2dae.model.parts import Constraint, Equation, Invariant, Line, Quantity
from vid2dae.model.reactions import scheme

# More runs or values than this are summed up, not listed.
MOST_LISTED = 6

VERDICTS = {
    "ok": "the equations predict data that they were not fitted to, and no quite different law does as well",
    "partial": "these are the best candidates, but they are not established",
    "none": "no model fits these data",
}


@dataclass(frozen=True)
class Row:
    """Mathematics in pieces, then plain text, then an aside."""

    formula: Sequence[str] = ()
    text: str = ""
    aside: str = ""
    doubtful: bool = False


def findings(model: Model, notation: Notation) -> dict[str, list[Row]]:
    """The rows under each label, in reading order. Labels with nothing to say are left out."""
    plain = Notation(model.variables, model.labels)
    algebraic = [rule.solves_for for rule in model.constraints if rule.solves_for]
    if model.system == "grid":  # they are always the powers, and eliminating them only repeats the balances
        algebraic = []
    reduced = (model.reduced() if algebraic else None) or ()
    sections = {
        "Given": [Row(text=text) for text in model.given],
        "Parameter": [Row(statements.parameter(p, notation), aside=p.remark) for p in model.parameters],
        "Input": [Row(text=_listed([plain.symbol(name) for name in model.inputs], 12))]
        if model.inputs
        else [],
        "Constraint": [_constraint(rule, model, notation) for rule in model.constraints],
        "Invariant": [_invariant(invariant, notation) for invariant in model.invariants],
        "Algebraic": [Row(text=_listed([plain.symbol(name) for name in algebraic], 12))] if algebraic else [],
        "Coordinate": [
            Row([notation.symbol(q.name)], f", {q.description}")
            if q.description
            else Row(statements.coordinate(q, notation))
            for q in model.coordinates
        ],
        "Lines": [Row(text=_line(line, plain)) for line in model.lines],
        "Scheme": [Row(text=step.arrow(plain), aside=f"at {step.law(plain)}") for step in scheme(model)],
        "Dynamics": _equations(model.dynamics, notation),
        "Reduced": _equations(reduced, notation),
        "Measured": [Row(pieces) for pieces in statements.readings(model, notation)],
        "Event": [Row(text=statements.event(event, plain)) for event in model.events],
        "Simulated": list(_validation(model, plain)),
        "Runner-up": list(_rivals(model, notation)),
        "Derived" if model.given and model.system != "mechanics" else "Physics": list(
            _quantities(model, plain)
        ),
        "Times used": [Row(text=_times(model))] if model.runs else [],
        "Note": [Row(text=note) for note in model.notes],
    }
    return {label: rows for label, rows in sections.items() if rows}


def with_unit(number: str, unit: str) -> str:
    if unit == "frame":
        return f"{number} frames"
    return number + unit if unit in ("", "%", "°") else f"{number} {unit}"


def _listed(items: Sequence[str], most: int = MOST_LISTED) -> str:
    more = f" and {len(items) - most + 1} more" if len(items) > most else ""
    return ", ".join(items[: most - 1] if more else items) + more


def _equations(dynamics: Sequence[Equation], notation: Notation) -> list[Row]:
    return [Row(statements.equation(motion, notation)) for motion in dynamics]


def _rivals(model: Model, notation: Notation) -> Iterator[Row]:
    """The nearest first. Advice follows the rivals that it would rule in or out, and is not repeated."""
    for advice, group in groupby(model.alternatives, lambda rival: rival.advice):
        for rival in group:
            rows = _equations(rival.dynamics, notation)
            if rival.score is not None:
                lag = statements.behind(rival.score)
                rows[:1] = [replace(rows[0], aside=lag) if rows else Row(text=lag)]
            yield from rows
        if advice:
            yield Row(text=advice)


def _constraint(rule: Constraint, model: Model, notation: Notation) -> Row:
    asides = ["doubtful"] if rule.doubtful else []
    if rule.distance is not None:
        units = {model.units.get(name, "") for name in names_in(read(rule.expr))}
        distance = Notation().number(rule.distance, digits=2)
        asides.append(f"within {with_unit(distance, units.pop() if len(units) == 1 else '')}")
    return Row(statements.constraint(rule, notation), aside=", ".join(asides), doubtful=rule.doubtful)


def _invariant(invariant: Invariant, notation: Notation) -> Row:
    values = [Notation().number(value) for value in invariant.values]
    formula = notation.pieces(notation.terms(read(invariant.expr)))
    return Row(formula, " is constant in each run" + (f": {_listed(values)}" if values else ""))


def _line(line: Line, plain: Notation) -> str:
    if line.conductance is not None and line.susceptance is not None:
        g, b = (
            plain.number(line.conductance, line.conductance_stderr),
            plain.number(line.susceptance, line.susceptance_stderr),
        )
        return f"{line.nodes[0]}–{line.nodes[1]}: g {g}, b {b}"
    shift = f", shift {plain.number(line.shift, line.shift_stderr)}" if line.shift else ""
    return f"{line.nodes[0]}–{line.nodes[1]}: {plain.number(line.strength, line.stderr)}{shift}"


def _validation(model: Model, plain: Notation) -> Iterator[Row]:
    if (check := model.validation) is None:
        return

    def error(size: float) -> str:
        return with_unit(plain.number(size, digits=2), check.unit or "data units")

    data = "the track" if model.system == "mechanics" else "the data"
    fit = f"follows {data} to" if model.status == "ok" else f"differs from {data} by"
    spread = " of their spread" if check.unit == "%" and model.system != "mechanics" else ""
    span = with_unit(f"{check.horizon:.{decimals_for(check.horizon, 2)}f}", model.time_unit or "time units")
    duration = f"for {span} at a time" if check.restarted else f"over {span}"
    yield Row(text=f"{fit} {error(check.error)}{spread} {duration}")
    if check.held_out is not None:
        yield Row(text=f"on data left out of the fit, the error is {error(check.held_out)}")


def _quantities(model: Model, plain: Notation) -> Iterator[Row]:
    """One row for each figure; or for each variable, where many variables have some."""

    def stated(quantity: Quantity, owner: str = "") -> str:
        size = with_unit(plain.number(quantity.value, quantity.stderr), quantity.unit)
        return f"{quantity.name}{owner} = {size}"

    owners = {quantity.of for quantity in model.quantities if quantity.of}
    for owner, group in groupby(model.quantities, lambda quantity: quantity.of):
        quantities = list(group)
        if owner and len(owners) > 2:
            remarks = dict.fromkeys(quantity.remark for quantity in quantities if quantity.remark)
            yield Row(
                text=f"{plain.symbol(owner)}: {', '.join(map(stated, quantities))}", aside="; ".join(remarks)
            )
        else:
            of = f" of {plain.symbol(owner)}" if owner else ""
            yield from (Row(text=stated(quantity, of), aside=quantity.remark) for quantity in quantities)


def _times(model: Model) -> str:
    decimals = decimals_for(max(run.end - run.start for run in model.runs), 3)

    def span(start: float, end: float) -> str:
        return f"{start:.{decimals}f} to {end:.{decimals}f}"

    spans = [span(run.start, run.end) for run in model.runs]
    if len(spans) == 1:
        return with_unit(spans[0], model.time_unit)
    if len(set(spans)) == 1:
        return f"{len(spans)} runs, each {with_unit(spans[0], model.time_unit)}"
    if len(spans) <= MOST_LISTED:
        return f"{len(spans)} runs: {with_unit(', '.join(spans), model.time_unit)}"
    whole = span(min(run.start for run in model.runs), max(run.end for run in model.runs))
    return f"{len(spans)} runs within {with_unit(whole, model.time_unit)}"
