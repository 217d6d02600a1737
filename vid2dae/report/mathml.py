"""MathML, which browsers typeset with no script, font or network. The user's names are escaped."""

from collections.abc import Sequence
from html import escape

from vid2dae.expr.notation import GREEK, SUPERSCRIPTS, Notation
from vid2dae.expr.tree import Node

_THIN_SPACE = '<mspace width="0.2em"></mspace>'
_MINUS = str.maketrans("-", "−")


class MathMl(Notation):
    def word(self, text: str, order: int) -> str:
        return f"<mrow><mtext>{escape(text)}</mtext>{_primes(order)}</mrow>"

    def letter(self, stem: str, index: str, order: int) -> str:
        body = f"<mi>{GREEK.get(stem, stem)}</mi>"
        return f"<mrow>{f'<msub>{body}<mn>{index}</mn></msub>' if index else body}{_primes(order)}</mrow>"

    def keeps_spelling(self, name: str) -> bool:
        return self.has_words and name in self.measured

    def digits(self, text: str) -> str:
        return f"<mn>{text.translate(_MINUS)}</mn>"

    def operator(self, sign: str) -> str:
        return f'<mo lspace="0" rspace="{"0.25em" if sign == "," else 0}">{sign.translate(_MINUS)}</mo>'

    def bracket(self, inside: str, pair: str = "()") -> str:
        left, right = (f'<mo stretchy="false" lspace="0" rspace="0">{mark}</mo>' for mark in pair)
        return f"<mrow>{left}{inside}{right}</mrow>"

    def power(self, base: str, exponent: str) -> str:
        if set(exponent) <= set(SUPERSCRIPTS):  # without a mathematical font, browsers set <msup> too high
            return super().power(f"{base}<mn>", exponent) + "</mn>"
        return f"<msup><mrow>{base}</mrow>{self.digits(exponent)}</msup>"

    def root(self, inside: str) -> str:
        return f"<msqrt>{inside}</msqrt>"

    def function(self, name: str) -> str:
        return f"<mtext>{name}</mtext>"

    def product(self, factors: Sequence[str]) -> str:
        return _THIN_SPACE.join(factors)

    def applied(self, function: str, argument: str) -> str:
        return function + _THIN_SPACE + argument

    def fraction(self, above: Sequence[Node], below: Sequence[Node], size: str) -> str:
        top, bottom = self.unbracketed(above, size), self.unbracketed(below)
        return f"<mfrac><mrow>{top}</mrow><mrow>{bottom}</mrow></mfrac>"

    def spaced(self, sign: str, term: str) -> str:
        return f'<mo lspace="0.28em" rspace="0.28em">{sign.translate(_MINUS)}</mo>{term}'


def _primes(order: int) -> str:
    return f'<mspace width="0.06em"></mspace><mtext>{"′″"[order - 1]}</mtext>' if order else ""
