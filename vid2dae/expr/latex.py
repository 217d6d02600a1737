"""LaTeX that amsmath, MathJax and KaTeX all read. The user's names are set as text, never as commands."""

import re
import textwrap
from collections.abc import Sequence

from vid2dae.expr.notation import GREEK, Notation, one_line
from vid2dae.expr.tree import Node

# Terms on one line of an equation.
TERMS_A_LINE = 4
# A notebook shows no more equations or warnings than this: MathJax takes seconds over a hundred.
MOST_DISPLAYED = 24
# Characters on one line of a warning, as formulas do not wrap.
TEXT_WIDTH = 90

# These are written in math mode, because MathJax reads no commands inside \text.
_SPECIAL = {
    **{mark: f"\\{mark}" for mark in "#$%&_{}"},
    **{mark: f"{{{mark}}}" for mark in "<>|"},
    **{letter: f"{{\\{name}}}" for name, letter in GREEK.items()},
    **{"\\": r"{\backslash}", "^": r"\hat{\ }", "~": r"{\sim}"},
}
_BUILT_IN = {"sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log"}


def verbatim(words: str) -> str:
    """Any text, to be shown as it is within a formula."""
    parts = re.split(f"([{re.escape(''.join(_SPECIAL))}])", one_line(words))
    return "".join(_SPECIAL.get(part, f"\\text{{{part}}}") for part in parts if part)


class Latex(Notation):
    def word(self, text: str, order: int) -> str:
        return verbatim(text) + "'" * order  # a dot would be lost over a long name

    def letter(self, stem: str, index: str, order: int) -> str:
        body = f"\\{stem}" if stem in GREEK else stem if len(stem) == 1 else f"\\mathrm{{{stem}}}"
        return _dotted(body, order) + (f"_{{{index}}}" if index else "")

    def keeps_spelling(self, name: str) -> bool:
        return self.has_words and name in self.measured

    def operator(self, sign: str) -> str:
        return {"×": r"\times ", "·": r"\cdot "}.get(sign, sign)

    def bracket(self, inside: str, pair: str = "()") -> str:
        return f"\\left{pair[0]}{inside}\\right{pair[1]}"

    def power(self, base: str, exponent: str) -> str:
        return f"{base}^{{{exponent}}}"

    def root(self, inside: str) -> str:
        return f"\\sqrt{{{inside}}}"

    def function(self, name: str) -> str:
        return f"\\{name}" if name in _BUILT_IN else f"\\operatorname{{{name}}}"

    def product(self, factors: Sequence[str]) -> str:
        return r"\,".join(factors)

    def fraction(self, above: Sequence[Node], below: Sequence[Node], size: str) -> str:
        return f"\\frac{{{self.unbracketed(above, size)}}}{{{self.unbracketed(below)}}}"

    def remark(self, text: str) -> str:
        return r"\quad " + verbatim(text)


def aligned(statements: Sequence[Sequence[str]]) -> str:
    """Statements one under another, aligned at their equals signs."""
    lines = []
    for pieces in statements:
        at = next(i for i, piece in enumerate(pieces) if piece.startswith("="))
        chunks = [" ".join(pieces[i : i + TERMS_A_LINE]) for i in range(at, len(pieces), TERMS_A_LINE)]
        lines += [f"{' '.join(pieces[:at])} &{chunks[0]}", *(f"&\\quad {{}}{chunk}" for chunk in chunks[1:])]
    return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"


def display(statements: Sequence[Sequence[str]], cautions: Sequence[str]) -> str:
    """For a notebook: the statements, abridged if they are many, over any cautions."""
    remarks = [line for caution in cautions[:MOST_DISPLAYED] for line in textwrap.wrap(caution, TEXT_WIDTH)]
    if (hidden := len(statements) - MOST_DISPLAYED) > 0:
        remarks.insert(0, f"(the first and last of {len(statements)} equations; {hidden} are not shown)")
        statements = [*statements[: MOST_DISPLAYED // 2], *statements[-MOST_DISPLAYED // 2 :]]
    body = " \\\\\n".join([aligned(statements), *map(verbatim, remarks)])
    return f"$\\displaystyle \\begin{{array}}{{l}}\n{body}\n\\end{{array}}$"


def _dotted(body: str, order: int) -> str:
    return f"\\{'d' * order}ot{{{body}}}" if order else body
