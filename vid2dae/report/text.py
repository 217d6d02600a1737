"""A model as text for a terminal."""

import re
import unicodedata
from collections.abc import Iterator, Sequence

from vid2dae.expr.notation import GREEK, SUBSCRIPTS, SUPERSCRIPTS, Notation, one_line
from vid2dae.model import Model
from vid2dae.report.findings import VERDICTS, Row, findings

LABEL_WIDTH = 13
# Lines break here, which suits a terminal, a notebook and a log alike.
WIDTH = 100
# A label with more rows than this is abridged: it fills half a screen.
MOST_ROWS = 16
ABRIDGED_ROWS = 8

_PLAIN = {
    **{letter: name for name, letter in GREEK.items()},
    **{mark: digit for digit, mark in SUPERSCRIPTS.items()},
    **{mark: digit for digit, mark in SUBSCRIPTS.items()},
    **{"×": "*", "·": "*", "√": "sqrt", "±": "+/-", "°": " deg", "µ": "u", "≈": "~", "…": "...", "→": "->"},
    **{"–": "-", "—": "-", "−": "-", "′": "'", "″": "''", "’": "'", "≤": "<=", "≥": ">=", "∅": "0"},
}


def describe(model: Model, *, encoding: str | None = None) -> str:
    """The model's equations and figures under aligned labels, without its warnings.

    Long lists, such as a large grid's, are abridged. Given the `encoding` of a console, whatever it
    cannot print is spelled out, as in `theta^2`.
    """
    sections = findings(model, Notation(model.variables, model.labels))
    if model.status != "ok":
        sections = {"Status": [Row(text=f"{model.status}: {VERDICTS[model.status]}")], **sections}
    lines = []
    for label, rows in sections.items():
        body = _columns(rows, encoding) if label == "Lines" else _laid_out(_abridged(rows), encoding)
        lines += [f"{'' if i else label:{LABEL_WIDTH}}{line}".rstrip() for i, line in enumerate(body)]
    return "\n".join(lines)


def printable(text: str, encoding: str | None) -> str:
    """The text as a console with this encoding can print it. None stands for any."""
    if encoding is None or _encodes(text, encoding):
        return text

    def plain(run: str) -> str:
        if _encodes(run, encoding):
            return run
        return "^" * (run[0] in SUPERSCRIPTS.values()) + "".join(_PLAIN.get(mark, mark) for mark in run)

    spelled = re.sub(
        f"[{''.join(SUPERSCRIPTS.values())}]+|[^\\x00-\\x7f]", lambda found: plain(found[0]), text
    )
    return spelled.encode(encoding, "backslashreplace").decode(encoding)


def _encodes(text: str, encoding: str) -> bool:
    try:
        text.encode(encoding)
    except UnicodeError:
        return False
    return True


def _abridged(rows: list[Row]) -> list[Row]:
    if len(rows) <= MOST_ROWS:
        return rows
    end = ABRIDGED_ROWS // 2  # both ends, as a grid lists its generators first
    hidden = rows[end:-end]
    return [*rows[:end], Row(text=_more(len(hidden), sum(row.doubtful for row in hidden))), *rows[-end:]]


def _more(count: int, doubtful: int = 0) -> str:
    marked = f" ({doubtful} doubtful)" if doubtful else ""
    return f"... {count} more{marked}, in the model file and the report"


def _columns(rows: list[Row], encoding: str | None) -> Iterator[str]:
    """Short rows side by side."""
    cells = [printable(row.text, encoding) for row in rows]
    width = max(map(len, cells)) + 3
    across = max((WIDTH - LABEL_WIDTH + 3) // width, 1)
    shown = len(cells) if len(cells) <= 2 * MOST_ROWS * across else ABRIDGED_ROWS * across
    for start in range(0, shown, across):
        yield "".join(cell.ljust(width) for cell in cells[start : start + across])
    if shown < len(cells):
        yield _more(len(cells) - shown)


def _laid_out(rows: list[Row], encoding: str | None) -> Iterator[str]:
    """Each row wrapped, with the asides in one column where they fit."""
    room = WIDTH - LABEL_WIDTH
    wrapped = [_wrapped(_words(row, encoding), room, "    " if row.formula else "  ") for row in rows]
    asides = [printable(one_line(row.aside), encoding) for row in rows]
    ends = [_width(lines[-1]) + 3 for lines in wrapped]
    fits = [end + _width(aside) <= room for end, aside in zip(ends, asides, strict=True)]
    column = max(
        (end for end, aside, fit in zip(ends, asides, fits, strict=True) if aside and fit), default=0
    )
    for lines, aside, end, fit in zip(wrapped, asides, ends, fits, strict=True):
        if aside and fit:
            lines[-1] += " " * (min(column, room - _width(aside)) - end + 3) + aside
        elif aside:
            lines += [f"    {line}" for line in _wrapped(aside.split(), room - 4, "")]
        yield from lines


def _words(row: Row, encoding: str | None) -> list[str]:
    """The row's parts that stay on one line."""
    first, *rest = one_line(row.text).split(" ")
    *pieces, last = row.formula or [""]
    return [printable(word, encoding) for word in (*pieces, last + first, *rest)]


def _wrapped(words: Sequence[str], room: int, indent: str) -> list[str]:
    lines = [words[0]] if words else []
    for word in words[1:]:
        if _width(lines[-1]) + 1 + _width(word) <= room or word.startswith("= "):
            lines[-1] += f" {word}"
        else:
            lines.append(indent + word)
    return lines


def _width(text: str) -> int:
    """Terminal cells: two for a wide East Asian character, none for an accent."""
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)
