"""A first-order model as SBML Level 3 Version 2, for COPASI, Tellurium and the like."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from vid2dae.errors import InputError
from vid2dae.expr.notation import one_line
from vid2dae.expr.parser import read
from vid2dae.expr.tree import PI, Call, Name, Node, Number, Power, Product, Sum, names_in, substituted
from vid2dae.model.dae import Dae
from vid2dae.model.parts import Contents
from vid2dae.model.reactions import Reaction, scheme

_SBML = "http://www.sbml.org/sbml/level3/version2/core"
_MATHML = "http://www.w3.org/1998/Math/MathML"
_TIME = "http://www.sbml.org/sbml/symbols/time"
_FUNCTIONS = {"log": "ln", "sqrt": "root", "Abs": "abs", "asin": "arcsin", "acos": "arccos", "atan": "arctan"}


def to_sbml(model: Contents) -> str:
    """The document, which starts as the model's first run does. Values are in the data's own units."""
    if not model.dynamics or model.events or any(equation.order != 1 for equation in model.dynamics):
        raise InputError(
            "only first-order equations without events can be written as SBML; use the model file"
        )
    dae, reactions = Dae(model), scheme(model)
    start = dict(model.runs[0].initial) if model.runs else {}
    rules = {node.name: value for node, value in dae.definitions.items() if isinstance(node, Name)}
    rules = {name: value for name, value in rules.items() if Name(name) not in dae.rates}
    constants = _constants(model, dae) | {f"rate {i}": r.rate.value for i, r in enumerate(reactions, 1)}
    species = list(dict.fromkeys([*dae.states, *rules, *dae.unknowns]))
    ids = _identifiers(
        [*species, *constants, "the compartment", *(f"reaction {i + 1}" for i in range(len(reactions)))]
    )

    def math(parent: Element, node: Node) -> None:
        SubElement(parent, "math", xmlns=_MATHML).append(_mathml(substituted(node, clock), ids))

    clock = {"t": Name("t") + (model.runs[0].start if model.runs else 0)}  # SBML's own starts at zero
    root = Element("sbml", xmlns=_SBML, level="3", version="2")
    body = SubElement(root, "model", name=f"Found by vid2dae, with status {model.status}")
    place = ids["the compartment"]
    SubElement(SubElement(body, "listOfCompartments"), "compartment", id=place, size="1", constant="true")
    listed = SubElement(body, "listOfSpecies")
    for name in species:
        known = {"initialConcentration": repr(start[name])} if name in start and name not in rules else {}
        flags = dict.fromkeys(("hasOnlySubstanceUnits", "boundaryCondition", "constant"), "false")
        label = re.sub(r"[\x00-\x1f]", "", one_line(model.labels.get(name, name)))
        SubElement(
            listed, "species", {"id": ids[name], "name": label, "compartment": place, **known, **flags}
        )
    listed = SubElement(body, "listOfParameters")
    for name, value in constants.items():
        SubElement(listed, "parameter", id=ids[name], value=repr(value), constant="true")
    listed = SubElement(body, "listOfRules")
    for name, node in rules.items():
        math(SubElement(listed, "assignmentRule", variable=ids[name]), node)
    for node in dae.residuals:
        math(SubElement(listed, "algebraicRule"), node)
    for equation in () if reactions else model.dynamics:
        math(SubElement(listed, "rateRule", variable=ids[equation.variable]), read(equation.rhs))
    listed = SubElement(body, "listOfReactions")
    for i, reaction in enumerate(reactions, 1):
        element = SubElement(listed, "reaction", id=ids[f"reaction {i}"], reversible="false")
        _participants(element, reaction, species, ids.__getitem__)
        math(
            SubElement(element, "kineticLaw"),
            Name("the compartment") * Name(f"rate {i}") * read(reaction.rate.term),
        )
    for empty in [child for child in body if not len(child)]:
        body.remove(empty)
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{ElementTree.tostring(root, "unicode")}\n'


def _constants(model: Contents, dae: Dae) -> dict[str, float]:
    """The inputs and the totals, at their values in the first run."""
    given = model.runs[0].inputs if model.runs else {}
    steady = {name: value for name, value in given.items() if not isinstance(value, tuple)}
    if varying := [name for name in model.inputs if name not in steady]:
        raise InputError(f"SBML cannot hold the measured course of {', '.join(varying)}; use the model file")
    return steady | {name: model.invariants[i].values[0] for name, i in dae.totals.items()}


def _participants(
    element: Element, reaction: Reaction, species: list[str], id_of: Callable[[str], str]
) -> None:
    for tag, side in (("listOfReactants", reaction.left), ("listOfProducts", reaction.right)):
        listed = SubElement(element, tag) if side else element
        for name, count in side.items():
            SubElement(
                listed, "speciesReference", species=id_of(name), stoichiometry=repr(count), constant="true"
            )
    others = names_in(read(reaction.rate.term)) - {*reaction.left, *reaction.right}
    if modifiers := [name for name in species if name in others]:
        listed = SubElement(element, "listOfModifiers")
        for name in modifiers:
            SubElement(listed, "modifierSpeciesReference", species=id_of(name))


def _identifiers(names: Iterable[str]) -> dict[str, str]:
    """Distinct names in ASCII, which is all that SBML allows."""
    ids: dict[str, str] = {}
    for name in names:
        ascii_name = re.sub(r"\W", "_", name.removeprefix("the "), flags=re.ASCII)
        while ascii_name in ids.values():
            ascii_name += "_"
        ids[name] = ascii_name
    return ids


def _mathml(node: Node, ids: dict[str, str]) -> Element:
    def applied(operator: str, *arguments: Node) -> Element:
        element = Element("apply")
        element.extend([Element(operator), *(_mathml(argument, ids) for argument in arguments)])
        return element

    def leaf(tag: str, text: str, **attributes: str) -> Element:
        element = Element(tag, attributes)
        element.text = text
        return element

    match node:
        case Number(value):
            return leaf("cn", repr(value))
        case Name(name) if name in ids:
            return leaf("ci", ids[name])
        case Name("t"):
            return leaf("csymbol", "t", encoding="text", definitionURL=_TIME)
        case Name() if node == PI:
            return Element("pi")
        case Sum(parts) | Product(parts):
            return applied("plus" if isinstance(node, Sum) else "times", *parts)
        case Power(base, exponent):
            return applied("power", base, Number(exponent))
        case Call(function, parts) if function not in ("sign", "atan2"):
            return applied(_FUNCTIONS.get(function, function), *parts)
    what = node.function if isinstance(node, Call) else node.name
    raise InputError(f"the equations hold {what}, which SBML has no way to say; use the model file")
