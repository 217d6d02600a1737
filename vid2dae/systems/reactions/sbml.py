"""Reading an SBML model whose rate laws are mass action. The laws are multiplied out, never run."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from functools import reduce
from itertools import product
from typing import Any, TypeAlias
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree

from vid2dae.errors import InputError
from vid2dae.systems.reactions.network import Network, Reaction

try:
    import libsbml
except ImportError:
    libsbml = None

# A product of powers of concentrations, and a weighted sum of them.
Monomial: TypeAlias = tuple[tuple[str, float], ...]
Polynomial: TypeAlias = dict[Monomial, float]

# libSBML recurses in C, where a deep document would overflow the stack. Real ones nest under 30.
_DEEPEST = 100
_MOST_STEPS = 200_000  # bounds the work on a file's rate laws, whose functions may call each other


def parse_sbml(text: str, source: str) -> Network:
    """The network in an SBML document."""
    try:
        document = _document(text)  # owns the model's memory, so it must outlive the reading
        reader = _Reader(document.getModel())
        reactions, initial = reader.reactions(), reader.initial()
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    return Network(species=tuple(initial), reactions=reactions, initial=initial, source=source)


def _document(text: str) -> Any:
    try:
        root = ElementTree.fromstring(text, forbid_dtd=True)
    except DefusedXmlException:
        raise InputError("it declares a DOCTYPE or entities, which SBML never needs; remove them") from None
    except (ParseError, ValueError) as error:
        raise InputError(f"it is not well-formed XML ({error})") from None
    if root.tag.rpartition("}")[2] != "sbml":
        raise InputError("it is XML, but not SBML")
    _check_depth(root)
    if libsbml is None:
        raise InputError("reading SBML needs an extra: pip install 'vid2dae[sbml]'")
    body = text.partition("?>")[2] if text.startswith("<?xml") else text
    document = libsbml.readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + body)
    if document.getModel() is None:
        raise InputError("it holds no SBML model")
    return document


def _check_depth(root: Element) -> None:
    level = [root]
    for _ in range(_DEEPEST):
        level = [child for element in level for child in element]
    if level:
        raise InputError(f"its elements nest over {_DEEPEST} deep")


class _Reader:
    def __init__(self, model: Any) -> None:
        extras = {
            "rules": model.getNumRules(),
            "events": model.getNumEvents(),
            "initial assignments": model.getNumInitialAssignments(),
            "conversion factors": model.isSetConversionFactor()
            or any(species.isSetConversionFactor() for species in model.getListOfSpecies()),
        }
        if used := [name for name, count in extras.items() if count]:
            raise InputError(
                f"the model has {used[0]}, and only reactions with fixed constants are simulated"
            )
        self._model, self._steps = model, 0
        self._sizes = {
            c.getId(): c.getSize() if c.isSetSize() else 1.0 for c in model.getListOfCompartments()
        }
        self._species = {species.getId(): species for species in model.getListOfSpecies()}
        self._globals = _constants(model.getListOfParameters())
        self._globals |= {name: {(): size} for name, size in self._sizes.items()}
        for name, species in self._species.items():
            # A law means the amount by such a species' name; the table holds concentrations.
            size = self._size(species)
            self._globals[name] = {((name, 1.0),): size if species.getHasOnlySubstanceUnits() else 1.0}

    def reactions(self) -> tuple[Reaction, ...]:
        return tuple(way for reaction in self._model.getListOfReactions() for way in self._ways(reaction))

    def initial(self) -> dict[str, tuple[float]]:
        return {name: (self._concentration(species),) for name, species in self._species.items()}

    def _size(self, species: Any) -> float:
        if not 0 < (size := self._sizes.get(species.getCompartment(), 0)) < math.inf:
            raise InputError(f"species {species.getId()} is in no compartment of a positive size")
        return size

    def _concentration(self, species: Any) -> float:
        if species.isSetInitialAmount():
            return species.getInitialAmount() / self._size(species)
        return species.getInitialConcentration() if species.isSetInitialConcentration() else 0.0

    def _ways(self, reaction: Any) -> list[Reaction]:
        """One reaction for each term of the rate law; a negative term runs backwards."""
        name, law = reaction.getId(), reaction.getKineticLaw()
        try:
            if law is None or not law.isSetMath():
                raise InputError("has no rate law")
            if reaction.getFast():
                raise InputError("is marked as instantaneous; give it rate constants")
            changes = self._changes(reaction)
            terms = self._expand(law.getMath(), self._globals | _constants(law.getListOfParameters()))
        except InputError as error:
            raise InputError(f"reaction {name} {error}") from None
        except (ArithmeticError, RecursionError, ValueError):
            terms = {(): math.nan}
        if not all(map(math.isfinite, terms.values())):
            raise InputError(f"the rate law of reaction {name} has no finite value; check its parameters")
        return [
            Reaction(abs(rate), dict(orders), {s: math.copysign(1, rate) * n for s, n in changes.items()})
            for orders, rate in terms.items()
            if rate
        ]

    def _changes(self, reaction: Any) -> dict[str, float]:
        changes: dict[str, float] = defaultdict(float)
        for sign, side in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
            for item in side:
                species = self._species.get(item.getSpecies())
                if species is None or item.isSetStoichiometryMath():
                    raise InputError("has an undeclared species or a changing stoichiometry")
                if not (species.getBoundaryCondition() or species.getConstant()):
                    amount = item.getStoichiometry() if item.isSetStoichiometry() else 1.0
                    changes[item.getSpecies()] += sign * amount / self._size(species)
        return changes

    def _expand(self, node: Any, known: Mapping[str, Polynomial]) -> Polynomial:
        self._spend(1)
        kind = node.getType()
        if node.isNumber():
            return {(): node.getValue()}
        if kind == libsbml.AST_NAME:
            if node.getName() not in known:
                raise InputError(f"uses {node.getName()}, which has no value")
            return known[node.getName()]
        parts = [self._expand(node.getChild(i), known) for i in range(node.getNumChildren())]
        if kind == libsbml.AST_PLUS:
            return _sum(term for part in parts for term in part.items())
        if kind == libsbml.AST_MINUS and parts:
            return _sum([*(t for part in parts[:-1] for t in part.items()), *_negated(parts[-1])])
        if kind == libsbml.AST_TIMES:
            return reduce(self._times, parts, {(): 1.0})
        if len(parts) == 2 and list(parts[1]) == [()]:
            if kind == libsbml.AST_DIVIDE:
                return {orders: weight / parts[1][()] for orders, weight in parts[0].items()}
            if kind in (libsbml.AST_POWER, libsbml.AST_FUNCTION_POWER) and len(parts[0]) == 1:
                ((orders, weight),), power = parts[0].items(), parts[1][()]
                if power > 0 or not orders:
                    return {tuple((name, n * power) for name, n in orders): math.pow(weight, power)}
        function = self._model.getFunctionDefinition(node.getName()) if kind == libsbml.AST_FUNCTION else None
        if function is not None and function.getBody() is not None:
            names = [function.getArgument(i).getName() for i in range(function.getNumArguments())]
            return self._expand(function.getBody(), dict(zip(names, parts, strict=True)))
        raise InputError("has a rate law other than mass action; write it as elementary steps")

    def _times(self, left: Polynomial, right: Polynomial) -> Polynomial:
        self._spend(len(left) * len(right))
        return _sum(
            (tuple(sorted((Counter(dict(a)) + Counter(dict(b))).items())), left[a] * right[b])
            for a, b in product(left, right)
        )

    def _spend(self, steps: int) -> None:
        self._steps += steps
        if self._steps > _MOST_STEPS:
            raise InputError("has a rate law that is too large to multiply out")


def _constants(parameters: Any) -> dict[str, Polynomial]:
    return {p.getId(): {(): p.getValue()} for p in parameters if p.isSetValue()}


def _negated(polynomial: Polynomial) -> Iterable[tuple[Monomial, float]]:
    return ((orders, -weight) for orders, weight in polynomial.items())


def _sum(terms: Iterable[tuple[Monomial, float]]) -> Polynomial:
    total: Polynomial = defaultdict(float)
    for orders, weight in terms:
        total[orders] += weight
    return dict(total)
