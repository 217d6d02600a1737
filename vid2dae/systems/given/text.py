"""Equations as people write them, read into trees. A mistake is pointed at, and nothing is run."""

import re
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from typing import NoReturn

from vid2dae.errors import InputError
from vid2dae.expr.notation import DERIVATIVES, GREEK, SUPERSCRIPTS, one_line
from vid2dae.expr.parser import FUNCTIONS, read
from vid2dae.expr.tree import Node, names_in

# Characters of an equation that a message shows on each side of the mistake.
_SHOWN = 50

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(rf"(?P<number>{_NUMBER})|(?P<name>[^\W\d]\w*)(?P<primes>'*)|\*\*|\S")
_START = re.compile(rf"([^\W\d]\w*'*)\s*\(\s*([-+]?{_NUMBER})\s*\)\s*=(.*)")
_TYPESET = {"′": "'", "’": "'", "″": "''", "−": "-", "–": "-", "·": "*", "×": "*", "⋅": "*", "π": "pi"}
_SYNONYMS = {"ln": "log", "abs": "Abs", "sgn": "sign", "arcsin": "asin", "arccos": "acos", "arctan": "atan"}
# Functions that are written with others: what goes before the bracket, and after it.
_COMPOSED = {"cot": ("(1/tan", ")"), "log10": ("(log", "/log(10))"), "log2": ("(log", "/log(2))")}


@dataclass(frozen=True)
class Statement:
    """One equation, in which `x'` is the name `x_dot`. With a `time`, it gives a state's value then."""

    text: str
    left: Node
    right: Node
    place: str = ""  # the file and the line, if it has one
    time: float | None = None

    @property
    def names(self) -> set[str]:
        return names_in(self.left) | names_in(self.right)

    def refuse(self, cause: str, name: str = "") -> NoReturn:
        """Raise an error that shows the equation, and marks this name in it."""
        found = re.search(rf"(?<!\w){re.escape(primed(name))}(?!\w)", self.text) if name else None
        _refuse(self.text, self.place, cause, found.span() if found else None)


def statements(text: str, spellings: Mapping[str, str], source: str = "") -> list[Statement]:
    """The equations in `text`, with each of the `spellings` of a column replaced by its identifier."""
    found = []
    for number, line in _lines(respelt(text, spellings)):
        place = f"{source}, line {number}: " if source else ""
        for part in filter(None, map(str.strip, _plain(line, spellings).split(";"))):
            found.append(_statement(part, place))
    if not found:
        raise InputError(f'{source or "the model"} holds no equation; write one like "x\' = -k*x"')
    return found


def start(state: str, value: str, spellings: Mapping[str, str]) -> Statement:
    """A state's value at the start of each run, as the option gives it."""
    return _statement(_plain(respelt(f"{state} = {value}", spellings), spellings), "--initial: ")


def name(text: str, spellings: Mapping[str, str]) -> str:
    """One name as an option gives it, in the form that it has in the equations."""
    return re.sub("'$", "_dot", _plain(respelt(text.strip(), spellings), spellings))


def respelt(text: str, spellings: Mapping[str, str]) -> str:
    """The text with identifiers for the columns' other spellings, such as `[S]` or `"A + B"`."""
    known = {k: name for k, name in spellings.items() if k != name and not re.fullmatch(r"[-+\d.eE]*\d", k)}
    known |= {f'"{spelling}"': name for spelling, name in spellings.items()}
    # A column called t or exp has another identifier, and must not capture the time or the function.
    longest_first = sorted(known.keys() - {"t", "pi", *FUNCTIONS}, key=len, reverse=True)
    pattern = rf"(?<![\w.])(?:{'|'.join(map(re.escape, longest_first))})(?!\w)"
    return re.sub(pattern, lambda found: known[found[0]], text) if known else text


def primed(name: str) -> str:
    """A name as the user writes it: `x'` for `x_dot`."""
    stem, order = derivative_of(name)
    return stem + "'" * order


def derivative_of(name: str) -> tuple[str, int]:
    """The variable behind a name, and how often it is differentiated."""
    found = re.fullmatch(r"(.+)(_d?dot)", name)
    return (found[1], DERIVATIVES.index(found[2])) if found else (name, 0)


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Numbered lines without comments. One that ends in an operator goes on in the next."""
    held = ""
    for number, line in enumerate([*text.splitlines(), ""], 1):
        held = f"{held} {line.partition('#')[0]}".strip()
        if not (line and held.endswith(tuple("+-*/(="))):
            yield number, held
            held = ""


def _plain(text: str, spellings: Mapping[str, str]) -> str:
    """Typeset signs and Leibniz's notation, as the parser reads them."""
    digits = {mark: digit for digit, mark in SUPERSCRIPTS.items()}
    text = re.sub(f"[{''.join(digits)}]+", lambda m: "^" + m[0].translate(str.maketrans(digits)), text)
    text = unicodedata.normalize("NFKC", text.translate(str.maketrans(_TYPESET))).replace("==", "=")
    text = re.sub(r"\bd\^?2\s*([^\W\d]\w*)\s*/\s*dt\^?2\b", r"\1''", text)
    text = re.sub(r"\bd(?:\s*(\[[^]]+\]|\(\w+\))|([^\W\d]\w*))\s*/\s*dt\b", _first_derivative, text)
    text = re.sub(r"\[([^\W\d]\w*)\]", r"\1", text)
    text = re.sub(r"(?<=\w)\"(?=\s*(?:[-+*/=)]|$))(?!.*\")", "''", text) if text.count('"') == 1 else text
    for name, letter in GREEK.items():
        if not any(letter in identifier for identifier in spellings.values()):
            text = re.sub(rf"(?<!\w){letter}(?=[0-9_]|\b)", name, text)
    return respelt(text, spellings)


def _first_derivative(found: re.Match[str]) -> str:
    return f"{found[1].strip('()') if found[1] else found[2]}'"


def _statement(text: str, place: str) -> Statement:
    if (at := _START.fullmatch(text)) and at[1] not in FUNCTIONS:
        sides = _side(text, place, *at.span(1)), _side(text, place, *at.span(3))
        return Statement(text, *sides, place, float(at[2]))
    signs = [found.span() for found in re.finditer("=", text)]
    if not signs:
        _refuse(text, place, "this is no equation, as it has no =; write it like x' = -k*x", None)
    if signs[1:]:
        _refuse(text, place, "an equation has one =; put ; or a new line between equations", signs[1])
    left, right = _side(text, place, 0, signs[0][0]), _side(text, place, signs[0][1], len(text))
    return Statement(text, left, right, place)


def _side(text: str, place: str, begin: int, end: int) -> Node:
    """The tree of a stretch of the text. The usual slips are found here, where their place is known."""
    words: list[str] = []
    opened: list[tuple[tuple[int, int], str]] = []  # each open bracket's place, and what follows its close
    closing = ""
    after_value = False
    for token in _TOKEN.finditer(text, begin, end):
        word, follows = token[0], text[token.end() : end].lstrip()[:1]
        if cause := _slip(token, after_value, follows, bool(opened)):
            _refuse(text, place, cause, token.span())
        is_call = bool(token["name"]) and follows == "("
        after_value = word == ")" or (bool(token["name"] or token["number"]) and not is_call)
        if token["name"]:
            word = _SYNONYMS.get(word, word) if is_call else token["name"] + DERIVATIVES[len(token["primes"])]
        if word == "(":
            opened.append((token.span(), closing))
        word, closing = _COMPOSED[word] if is_call and word in _COMPOSED else (word, "")
        words.append(word + opened.pop()[1] if word == ")" else word)
    if opened:
        _refuse(text, place, "this bracket is never closed", opened[-1][0])
    if not after_value:
        _refuse(text, place, "a name or a number is missing here", (end, end + 1))
    try:
        return read(" ".join(words), any_exponent=True)
    except InputError as error:
        _refuse(text, place, str(error).rpartition("': ")[2], None)


def _slip(token: re.Match[str], after_value: bool, follows: str, inside: bool) -> str:
    """What is wrong with a token in its place, if anything."""
    word, name = token[0], token["name"]
    if name or token["number"] or word == "(":
        if after_value:
            return "a * is missing before this"
        if name and len(token["primes"]) > 2:
            return "at most two primes are allowed; write a third derivative as x'' = a; a' = ..."
        if name and follows == "(" and _SYNONYMS.get(word, word) not in (*FUNCTIONS, *_COMPOSED):
            if like := get_close_matches(word.lower(), FUNCTIONS, 1, 0.7):
                return f"{word} is not a function; did you mean {like[0]}?"
            if word.lower() in ("max", "min"):
                return f"write {word}(a, b) as (a + b {'+' if word.lower() == 'max' else '-'} abs(a - b))/2"
            return f"{word} is not one of the functions {', '.join(FUNCTIONS)}; a product needs its *"
        if name in FUNCTIONS and follows != "(":
            return f"{name} is a function, and needs brackets, as in {name}(x)"
        if word == "e" and token.string[token.end() :].lstrip().startswith(("^", "**")):
            return "write exp(x) for e^x, or give the parameter e another name"
        return ""
    if word == ")" and not inside:
        return "this bracket was never opened"
    if word == "," and not inside:
        return "write decimals with a point, and put ; between equations"
    if word in ("*", "/", "**", "^", ")", ","):
        return "" if after_value else "a name or a number is missing before this"
    if word == "'":
        return "a prime must follow a name directly"
    return "" if word in "+-" else f"{word} has no meaning in an equation"


def _refuse(text: str, place: str, cause: str, span: tuple[int, int] | None) -> NoReturn:
    at, end = span or (0, 0)
    first = max(at - _SHOWN, 0)
    lead, last = "... " * (first > 0), max(end, first + _SHOWN) + _SHOWN
    shown = f"    {lead}{one_line(text[first:last])}{' ...' * (last < len(text))}"
    mark = f"\n    {' ' * (len(lead) + at - first)}{'^' * min(end - at, _SHOWN)}" if span else ""
    raise InputError(f"{place}{cause}\n{shown}{mark}")
