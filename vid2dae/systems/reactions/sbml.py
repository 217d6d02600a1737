"""Reading an SBML model. Its formulas become our expression trees, and are never run as code."""

from __future__ import annotations

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException, ElementTree

from vid2dae.errors import InputError
from vid2dae.expr.parser import read
from vid2dae.expr.program import Program
from vid2dae.expr.tree import Name, Node, Number, names_in, spell, substituted
from vid2dae.systems.reactions.mathml import Formulas
from vid2dae.systems.reactions.network import TIME, Network, Reaction, symbol

try:
    import libsbml
except ImportError:
    libsbml = None

# libSBML recurses in C, where a deep document would overflow the stack. Real ones nest under 30.
_DEEPEST = 100
_REQUIRED = re.compile(r"/(\w+)/version\d+\}required$")


def parse_sbml(text: str, source: str) -> Network:
    """The network in an SBML document."""
    try:
        document = _document(text)  # owns the model's memory, so it must outlive the reading
        parts = _Reader(document.getModel()).parts()
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    return Network(**parts, others_start_at_zero=False, source=source)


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
    required = {
        match[1] for key, value in root.items() if (match := _REQUIRED.search(key)) and value in ("true", "1")
    }
    if unknown := sorted(required - {"comp"}):
        raise InputError(f"it needs the SBML package {unknown[0]}, which is not read")
    if libsbml is None:
        raise InputError("reading SBML needs an extra: pip install 'vid2dae[sbml]'")
    body = text.partition("?>")[2] if text.startswith("<?xml") else text
    document = libsbml.readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + body)
    if document.getModel() is None:
        raise InputError("it holds no SBML model")
    tags = {element.tag.rpartition("}")[2] for element in root.iter()}
    if "externalModelDefinition" in tags:
        raise InputError("it takes a submodel from another file, which is never opened; flatten it first")
    if "submodel" in tags:
        _flatten(document)
    return document


def _flatten(document: Any) -> None:
    request = libsbml.ConversionProperties()
    request.addOption("flatten comp", True)
    if document.convert(request) != libsbml.LIBSBML_OPERATION_SUCCESS:
        error = document.getErrorWithSeverity(0, libsbml.LIBSBML_SEV_ERROR)
        raise InputError(
            f"its submodels cannot be flattened{f' ({error.getShortMessage()})' if error else ''}"
        )


def _check_depth(root: Element) -> None:
    level = [root]
    for _ in range(_DEEPEST):
        level = [child for element in level for child in element]
    if level:
        raise InputError(f"its elements nest over {_DEEPEST} deep")


@contextmanager
def _within(what: str) -> Iterator[None]:
    """Say in which element a fault lies."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{what} {error}") from None
    except RecursionError:
        raise InputError(f"{what} is defined in terms of itself") from None
    except ArithmeticError:
        raise InputError(f"{what} has no finite value; check its parameters") from None


class _Unset(InputError):
    """A value is needed that the model does not give."""


class _Reader:
    """What each identifier means, in terms of concentrations, parameters and the time."""

    def __init__(self, model: Any) -> None:
        if model.getNumEvents():
            raise InputError("the model has events, which are not simulated; remove them")
        rules = list(model.getListOfRules())
        if any(rule.isAlgebraic() for rule in rules):
            raise InputError("the model has algebraic rules; write each as an assignment rule")
        self._model, self._formulas = model, Formulas(model)
        rules = [rule for rule in rules if rule.isSetMath()]
        self._assigned = {rule.getVariable(): rule.getMath() for rule in rules if rule.isAssignment()}
        self._rates = {rule.getVariable(): rule.getMath() for rule in rules if rule.isRate()}
        self._first = {
            a.getSymbol(): a.getMath() for a in model.getListOfInitialAssignments() if a.isSetMath()
        }
        self._species = {species.getId(): species for species in model.getListOfSpecies()}
        self._reactions = {reaction.getId(): reaction for reaction in model.getListOfReactions()}
        # An unset size or stoichiometry is 1, as in the simulators that write such files.
        self._numbers = {
            c.getId(): c.getSize() if c.isSetSize() else 1.0 for c in model.getListOfCompartments()
        }
        if changing := [name for name in self._numbers if name in self._rates]:
            raise InputError(f"the size of compartment {changing[0]} changes, which is not simulated")
        for reaction in self._reactions.values():
            self._numbers |= {item.getId(): _written(item) for _, item in _sides(reaction) if item.getId()}
        self._globals = {p.getId(): p for p in model.getListOfParameters()}
        self._ids = {symbol(name): name for name in (*self._species, *self._globals, *self._numbers)}
        laws = [law for reaction in self._reactions.values() if (law := reaction.getKineticLaw()) is not None]
        self._local_uses = Counter(p.getId() for law in laws for p in _locals(law))
        self._values: dict[str, float] = {TIME.name: 0.0}  # at the start, by symbol
        self._meanings: dict[str, Node] = {}

    def parts(self) -> dict[str, Any]:
        """The fields of its `Network`."""
        reactions = [part for name in self._reactions for part in self._reaction(name)]
        for name, formula in self._rates.items():
            with _within(f"the rate rule of {name}"):
                reactions.append(Reaction(self._held(self._read(formula)), {name: 1 / self._per_unit(name)}))
        assigned = {}
        for name in (name for name in self._species if name in self._assigned):
            with _within(f"the rule for {name}"):
                assigned[name] = self._held(self._meaning(name) / self._per_unit(name))
        species = tuple(dict.fromkeys([*self._species, *self._rates]))
        initial = {}
        for name in (name for name in species if name not in assigned):
            with _within(f"the initial value of {name}"):
                if (value := self._known_start(name)) is not None:
                    initial[name] = (value,)
        used = set().union(*map(names_in, [*(r.flux for r in reactions), *assigned.values()]))
        parameters = {n: value for n, value in self._values.items() if n in used and not self._varies(n)}
        return {
            "species": species,
            "reactions": tuple(reactions),
            "parameters": parameters,
            "initial": initial,
            "assigned": assigned,
        }

    def _reaction(self, name: str) -> list[Reaction]:
        """The reaction, and one more for each species whose stoichiometry changes."""
        reaction, changes, varying = self._reactions[name], defaultdict[str, float](float), []
        with _within(f"reaction {name}"):
            if reaction.getFast():
                raise InputError("is marked as instantaneous; give it rate constants")
            flux = self._held(self._flux(reaction))
            for sign, item in _sides(reaction):
                if (species := self._species.get(which := item.getSpecies())) is None:
                    raise InputError(f"has the species {which}, which is not declared")
                if species.getBoundaryCondition() or species.getConstant():
                    continue
                if which in self._assigned or which in self._rates:
                    raise InputError(f"changes {which}, which a rule also sets; make it a boundary species")
                factor = species.getConversionFactor() or self._model.getConversionFactor()
                amount = sign * self._stoichiometry(item) * (self._meaning(factor) if factor else 1)
                if any(map(self._varies, names_in(amount))):
                    varying.append(Reaction(self._held(amount * flux), {which: 1 / self._size(species)}))
                else:
                    changes[which] += self._at_start(amount) / self._size(species)
        return [Reaction(flux, dict(changes)), *varying]

    def _flux(self, reaction: Any) -> Node:
        law = reaction.getKineticLaw()
        if law is None or not law.isSetMath():
            raise InputError("has no rate law")
        own = {parameter.getId(): parameter for parameter in _locals(law)}

        def meaning(name: str) -> Node:
            if name not in own:
                return self._meaning(name)
            if not own[name].isSetValue():
                raise InputError(f"uses {name}, which has no value")
            called = symbol(name)
            if self._local_uses[name] > 1 or called in self._ids:
                called = f"{name}_{reaction.getId()}"
                while called in self._ids or called in self._local_uses:
                    called += "_"
            self._values[called] = own[name].getValue()
            return Name(called)

        return self._formulas.read(law.getMath(), meaning)

    def _stoichiometry(self, item: Any) -> Node:
        if item.isSetStoichiometryMath():
            return self._read(item.getStoichiometryMath().getMath())
        return self._meaning(item.getId()) if item.getId() else Number(_written(item))

    def _read(self, formula: Any) -> Node:
        return self._formulas.read(formula, self._meaning)

    def _meaning(self, name: str) -> Node:
        if name not in self._meanings:
            meaning: Node
            if name in self._assigned:
                meaning = self._read(self._assigned[name])
            elif name in self._reactions:
                meaning = self._flux(self._reactions[name])
            elif name in self._species or name in self._globals or name in self._rates:
                meaning = self._per_unit(name) * Name(symbol(name))
            elif name in self._numbers:
                meaning = Number(self._start(symbol(name)))
            else:
                raise InputError(f"uses {name}, which is not declared")
            self._meanings[name] = meaning
        return self._meanings[name]

    def _per_unit(self, name: str) -> float:
        """The table holds concentrations, where a formula may mean the amount by a species' name."""
        species = self._species.get(name)
        return self._size(species) if species is not None and species.getHasOnlySubstanceUnits() else 1

    def _size(self, species: Any) -> float:
        size = self._meaning(species.getCompartment())
        if any(map(self._varies, names_in(size))):
            raise InputError(f"needs compartment {species.getCompartment()}, whose size changes")
        if not 0 < (value := self._at_start(size)) < math.inf:
            raise InputError(f"has {species.getId()} in no compartment of a positive size")
        return value

    def _varies(self, called: str) -> bool:
        name = self._ids.get(called)
        return called == TIME.name or name in self._species or name in self._rates

    def _known_start(self, name: str) -> float | None:
        try:
            return self._start(symbol(name))
        except _Unset:
            return None

    def _start(self, called: str) -> float:
        if called not in self._values:
            name = self._ids[called]
            species, parameter = self._species.get(name), self._globals.get(name)
            if name in self._first:
                value = self._at_start(self._read(self._first[name])) / self._per_unit(name)
            elif species is not None and species.isSetInitialAmount():
                value = species.getInitialAmount() / self._size(species)
            elif species is not None and species.isSetInitialConcentration():
                value = species.getInitialConcentration()
            elif parameter is not None and parameter.isSetValue():
                value = parameter.getValue()
            elif name in self._numbers:
                value = self._numbers[name]
            else:
                raise _Unset(f"uses {name}, which has no value")
            self._values[called] = value
        return self._values[called]

    def _at_start(self, formula: Node) -> float:
        plain = substituted(formula, {name: self._start(name) for name in names_in(formula)})
        with np.errstate(all="ignore"):
            value = plain.value if isinstance(plain, Number) else float(Program([plain], [])(np.empty(0))[0])
        if not math.isfinite(value):
            raise ArithmeticError
        return value

    def _held(self, formula: Node) -> Node:
        """The formula, once its constants have values and its text is known to read back."""
        for name in sorted(names_in(formula)):
            if not self._varies(name) and not math.isfinite(self._start(name)):
                raise ArithmeticError
        try:
            read(spell(formula), any_exponent=True)
        except InputError as error:
            raise InputError(f"is beyond our expressions: {error}") from None
        return formula


def _sides(reaction: Any) -> list[tuple[int, Any]]:
    reactants, products = reaction.getListOfReactants(), reaction.getListOfProducts()
    return [*((-1, item) for item in reactants), *((1, item) for item in products)]


def _written(item: Any) -> float:
    """A stoichiometry that is given as a number, or in Level 1 as a fraction."""
    if not item.getDenominator():
        raise InputError(f"the stoichiometry of {item.getSpecies()} has a denominator of zero")
    return (item.getStoichiometry() if item.isSetStoichiometry() else 1.0) / item.getDenominator()


def _locals(law: Any) -> list[Any]:
    return [law.getParameter(at) for at in range(law.getNumParameters())]
