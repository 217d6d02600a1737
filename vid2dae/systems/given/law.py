"""What `--model` holds: equations as text or in a file, a reaction network, or a saved model."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from vid2dae.errors import InputError
from vid2dae.expr.parser import read
from vid2dae.expr.tree import Call, Name, Node, Number, Power, Product, Sum, product, spell, total
from vid2dae.model import Model
from vid2dae.model.dae import Dae
from vid2dae.model.parts import Coefficient
from vid2dae.systems.given.text import primed
from vid2dae.systems.text_files import read_text

# As large as a model file may be.
_MOST_BYTES = 64 * 2**20
_ARROW = re.compile("^[^#\n]*(->|=>|<-|[→←⇌↔])", re.MULTILINE)


@dataclass(frozen=True)
class Law:
    """Equations as text, with what else their source knows.

    Attributes:
        source: the file that they came from, for messages.
        guesses: the source's own values of the parameters.
        starts: values for the states that turn out to be unmeasured: one, or one for each run.
        algebraic: variables that constraints fix, even if they are unmeasured.
        inputs: the columns that drove a saved model.
        is_framed: whether the equations are in the coordinates that mechanics finds.
        is_positive: whether no parameter can be negative, as in mass action.
    """

    text: str
    source: str = ""
    guesses: Mapping[str, float] = field(default_factory=dict)
    starts: Mapping[str, Sequence[float]] = field(default_factory=dict)
    algebraic: tuple[str, ...] = ()
    is_positive: bool = False
    is_framed: bool = False
    inputs: tuple[str, ...] = ()


def law_of(model: Any) -> Law:
    """The law in equations, a file's path, a `Network` or a `Model`."""
    if isinstance(model, Model):
        return _of_model(model, "the model")
    if isinstance(model, os.PathLike):
        return _of_file(Path(model))
    if isinstance(model, str) and not _ARROW.search(model):
        return Law(model)
    from vid2dae.systems.reactions import Network, parse_network

    if isinstance(model, str | Network):
        return _of_network(parse_network(model) if isinstance(model, str) else model)
    raise InputError(f"model must be equations, a path, a Network or a Model, not {type(model).__name__}")


def _of_file(path: Path) -> Law:
    text = read_text(path, _MOST_BYTES, "a model")
    if text.lstrip().startswith("{"):
        return _of_model(Model.load(path), str(path))
    if text.lstrip().startswith("<") or _ARROW.search(text):
        from vid2dae.systems.reactions import read_network

        return _of_network(read_network(path))
    return Law(text, str(path))


def _of_network(network: Any) -> Law:
    """A file that gives no initial value at all leaves every start to be fitted."""
    is_zero = network.others_start_at_zero and network.initial
    starts = {**dict.fromkeys(network.states if is_zero else (), (0.0,)), **network.initial}
    is_positive = all(value >= 0 for value in network.parameters.values())
    return Law(network.equations(), "", dict(network.parameters), starts, (), is_positive)


def _of_model(model: Model, source: str) -> Law:
    algebraic = tuple(rule.solves_for for rule in model.constraints if rule.solves_for)
    is_framed = model.system == "mechanics"
    if model.given:
        values = {parameter.name: parameter.value for parameter in model.parameters}
        return Law(
            "\n".join(model.given),
            guesses=values,
            algebraic=algebraic,
            is_framed=is_framed,
            inputs=model.inputs,
        )
    if not model.dynamics:
        raise InputError(f"{source} has no differential equations, so there is nothing to fit")
    if model.events and not is_framed:
        raise InputError(f"{source} has events, and a fit cannot step across them; write out its equations")
    constants = _Constants(model)
    text = "\n".join(_found_equations(model, constants))
    return Law(text, guesses=constants.values, algebraic=algebraic, is_framed=is_framed, inputs=model.inputs)


def _found_equations(model: Model, constants: "_Constants") -> Iterator[str]:
    """A discovered model with a parameter for each of its numbers. A rig's geometry is found anew."""
    for motion in model.dynamics:
        yield f"{motion.variable}{chr(39) * motion.order} = {constants.side(motion.terms, motion.rhs)}"
    if model.system == "mechanics":
        return
    dae = Dae(model)
    yield from (f"{name} = {constants.side((), text)}" for name, text in model.positions.items())
    yield from (f"{name} = {primed(rate)}" for name, rate in dae.frequencies.items())
    yield from (f"{constants.side(c.terms, c.expr)} = 0" for c in model.constraints if c.solves_for)
    yield from (f"{name}(0) = {constants.side((), text)}" for name, text in model.initial.items())
    for i in dae.totals.values():
        yield f"total{i + 1}' = 0; {model.invariants[i].expr} = total{i + 1}"


class _Constants:
    """Names for a model's fitted numbers. Equal numbers share one, as they did when they were fitted."""

    def __init__(self, model: Model) -> None:
        self._taken = {*model.variables, *model.inputs, *(motion.variable for motion in model.dynamics)}
        self._own = {parameter.value: parameter.name for parameter in model.parameters}
        self._names: dict[float, str] = {}
        self.values: dict[str, float] = {}

    def side(self, terms: Sequence[Coefficient], text: str) -> str:
        nodes = [product([term.value, read(term.term)]) for term in terms] or [read(text)]
        return re.sub(r"\w+", lambda word: primed(word[0]), spell(total(map(self._named, nodes))))

    def _named(self, node: Node) -> Node:
        match node:
            case Number(value) if value % 1:
                return self._name(abs(value)) if value > 0 else -self._name(-value)
            case Number(value):
                return (
                    Number(int(value))
                    if abs(value) < 10
                    else self._name(abs(value)) * int(value / abs(value))
                )
            case Sum(parts):
                return total(map(self._named, parts))
            case Product(parts):
                return product(map(self._named, parts))
            case Power(base, exponent):
                return self._named(base) ** (self._named(Number(exponent)) if exponent % 0.5 else exponent)
            case Call(function, parts):
                return Call(function, tuple(map(self._named, parts)))
        return node

    def _name(self, value: float) -> Node:
        if value not in self._names:
            name = self._own.get(value, f"k{len(self._names) + 1}")
            while name in self._taken or name in self.values:
                name += "_"
            self._names[value], self.values[name] = name, float(value)
        return Name(self._names[value])
