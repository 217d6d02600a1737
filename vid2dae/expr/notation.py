"""Writing expressions for people. `Notation` writes Unicode text; subclasses write LaTeX and MathML."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence

from vid2dae.expr.figures import PLAIN_DIGITS, figure
from vid2dae.expr.tree import PI, Call, Name, Node, Number, Power, Product, Sum

_GREEK_NAMES = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau"
GREEK = dict(zip(f"{_GREEK_NAMES} phi chi psi omega".split(), "αβγδεζηθικλμνξπρστφχψω", strict=True))
SUPERSCRIPTS = dict(zip("0123456789-", "⁰¹²³⁴⁵⁶⁷⁸⁹⁻", strict=True))
SUBSCRIPTS = dict(zip("0123456789", "₀₁₂₃₄₅₆₇₈₉", strict=True))
DERIVATIVES = ("", "_dot", "_ddot")

# A term's sign (True for minus), and the rest of it as written.
Signed = tuple[bool, str]


def one_line(text: str) -> str:
    """Text with nothing that could steer a terminal, break a line or fail to encode."""
    unsafe = ("Cc", "Cs", "Zl", "Zp")
    return (
        text if text.isprintable() else "".join(" " if unicodedata.category(c) in unsafe else c for c in text)
    )


class Notation:
    """Writes the expressions of one model, whose measured `variables` the user calls by `labels`."""

    def __init__(self, variables: Iterable[str] = (), labels: Mapping[str, str] | None = None) -> None:
        self.measured = frozenset(variables)
        self.labels = labels or {}
        # Beside a name such as AE1, a product needs its dot: A·E1.
        stems = (re.sub(r"_?[0-9]+$", "", self.labels.get(name, name)) for name in self.measured)
        self.has_words = any(len(stem) > 1 and stem not in GREEK for stem in stems)

    # What each notation spells in its own way.

    def word(self, text: str, order: int) -> str:
        """A name in the user's own spelling, differentiated `order` times."""
        return text + "'" * order

    def letter(self, stem: str, index: str, order: int) -> str:
        """A name such as theta2: ASCII letters, then digits."""
        return GREEK.get(stem, stem) + index.translate(str.maketrans(SUBSCRIPTS)) + "'" * order

    def keeps_spelling(self, name: str) -> bool:
        return name in self.measured

    def digits(self, text: str) -> str:
        return text

    def operator(self, sign: str) -> str:
        return sign

    def bracket(self, inside: str, pair: str = "()") -> str:
        return pair[0] + inside + pair[1]

    def power(self, base: str, exponent: str) -> str:
        whole = set(exponent) <= set(SUPERSCRIPTS)
        return base + (exponent.translate(str.maketrans(SUPERSCRIPTS)) if whole else f"^{exponent}")

    def root(self, inside: str) -> str:
        return f"√({inside})"

    def function(self, name: str) -> str:
        return name

    def product(self, factors: Sequence[str]) -> str:
        return " ".join(factors)

    def applied(self, function: str, argument: str) -> str:
        """A function before an argument without brackets."""
        return f"{function} {argument}"

    def fraction(self, above: Sequence[Node], below: Sequence[Node], size: str) -> str:
        divisor = self.factors(below)
        return f"{self.factors(above, size)} / {divisor if len(below) == 1 else self.bracket(divisor)}"

    def spaced(self, sign: str, term: str) -> str:
        return f"{sign} {term}"

    def remark(self, text: str) -> str:
        return f"  {text}"

    # What they share.

    def number(self, value: float, stderr: float | None = None, digits: int = PLAIN_DIGITS) -> str:
        text, power = figure(value, stderr, digits)
        scale = self.operator("×") + self.power(self.digits("10"), str(power)) if power else ""
        return self.digits(text) + scale

    def symbol(self, name: str, order: int = 0) -> str:
        if name not in self.measured and (derived := re.fullmatch(r"(.+)(_d?dot)", name)):
            name, order = derived[1], order + DERIVATIVES.index(derived[2])
        label = one_line(self.labels.get(name, name))
        parts = re.fullmatch(r"([A-Za-z]+)(?:_?([0-9]+))?", label)
        if parts and not self.keeps_spelling(name):
            return self.letter(parts[1], parts[2] or "", order)
        # Quotes keep a name such as `A + B` or `2` from being read as arithmetic.
        misleads = re.search(r"^[0-9]|[-+*/^=' ]", label) and not re.fullmatch(r"\[[^]]*\]", label)
        return self.word(f'"{label}"' if misleads else label, order)

    def pieces(self, terms: Sequence[Signed]) -> list[str]:
        """A sum, cut where a line may break."""
        (negative, first), *rest = terms or [(False, self.digits("0"))]
        lead = self.operator("-") + first if negative else first
        return [lead, *(self.spaced("-" if minus else "+", text) for minus, text in rest)]

    def expression(self, node: Node) -> str:
        return " ".join(self.pieces(self.terms(node)))

    def terms(self, node: Node) -> list[Signed]:
        return [self.term(part) for part in (node.parts if isinstance(node, Sum) else [node])]

    def term(self, node: Node, value: float = 1.0, stderr: float | None = None) -> Signed:
        """`value` times `node`, with all its numbers gathered in front."""
        above: list[Node] = []
        below: list[Node] = []
        pending = [node]
        while pending:
            match part := pending.pop():
                case Product(parts):
                    pending.extend(reversed(parts))
                case Number(number):
                    value, stderr = value * number, stderr and stderr * abs(number)
                case Power(base, exponent) if exponent < 0:
                    below.append(base if exponent == -1 else Power(base, -exponent))
                case _:
                    above.append(part)
        size = self.number(abs(value), stderr)
        size = "" if above and size == self.digits("1") else size
        return value < 0, self.fraction(above, below, size) if below else self.factors(above, size)

    def factors(self, nodes: Sequence[Node], size: str = "") -> str:
        written = [self.factor(node, last=i == len(nodes) - 1) for i, node in enumerate(nodes)]
        if self.has_words and written:
            written = [self.operator("·").join(written)]
        return self.product([size, *written] if size else written)

    def unbracketed(self, nodes: Sequence[Node], size: str = "") -> str:
        """One side of a built-up fraction."""
        return self.expression(nodes[0]) if len(nodes) == 1 and not size else self.factors(nodes, size)

    def factor(self, node: Node, last: bool = False) -> str:
        """One factor of a product. Only the `last` may drop its brackets, as in `sin θ`."""
        match node:
            case Name(name):
                return self.letter("pi", "", 0) if node == PI else self.symbol(name)
            case Number(value) if value >= 0 and not figure(value)[1]:
                return self.number(value)
            case Power(Call("sin" | "cos" | "tan" as function, parts), int(exponent)) if exponent > 0:
                return self._call(self.power(self.function(function), str(exponent)), parts, last)
            case Power(base, exponent):
                inside = self.factor(base)
                return self.power(
                    self.bracket(inside) if isinstance(base, Power) else inside, f"{exponent:g}"
                )
            case Call("Abs", (inside_node,)):
                return self.bracket(self.expression(inside_node), "||")
            case Call("sqrt", (inside_node,)):
                return self.root(self.expression(inside_node))
            case Call(function, parts):
                return self._call(self.function(function), parts, last and function in ("sin", "cos", "tan"))
        return self.bracket(self.expression(node))

    def _call(self, function: str, arguments: Sequence[Node], bare: bool) -> str:
        if bare and isinstance(arguments[0], Name):
            return self.applied(function, self.factor(arguments[0]))
        return function + self.bracket(f"{self.operator(',')} ".join(map(self.expression, arguments)))
