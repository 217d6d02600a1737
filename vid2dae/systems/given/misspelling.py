"""Names in a user's equations that look like a column's, and must not pass for something else."""

import re
from collections.abc import Iterator, Sequence

from vid2dae.expr.tree import names_in
from vid2dae.systems.given.roles import Names
from vid2dae.systems.given.text import Statement, derivative_of

# A shorter name differs from another by one letter on purpose, as k1 does from x1.
_WORD = 4


def doubts(statements: Sequence[Statement], names: Names, declared: set[str]) -> Iterator[str]:
    """Refuse a name that is surely a misspelt column, and remark on one that may be.

    `declared` are the names that the user has given a guess or a start, and so means as they are.
    """
    columns = (*names.columns, *names.inputs)
    places = {name: each for each in reversed(statements) for name in sorted(each.names)}
    stems = {derivative_of(name)[0] for name in places}
    states = {stem for stem, order in map(derivative_of, places) if order}
    seen = {*columns, *declared, *names.algebraic, "t"}
    for name, statement in places.items():
        if (stem := derivative_of(name)[0]) in seen:
            continue
        seen.add(stem)
        is_named = any(names_in(each.left) == {stem} == each.names & {stem} for each in statements)
        kind, escape = ("an unmeasured state", "--initial") if stem in states else ("a parameter", "--guess")
        if stem.lower() == "time" and not is_named:
            statement.refuse("the time is written t", name)
        for column in (*columns, *(sorted(states) if stem not in states else ())):
            is_short = min(len(stem), len(column)) < _WORD - 1
            if not _is_slip(stem.casefold(), column.casefold()):
                continue
            what = "column" if column in columns else "state"
            if not is_short or (column not in stems and (stem in states or is_named)):
                statement.refuse(
                    f"{stem} is not a {what}; did you mean {column}? To keep it as {kind}, "
                    f"give it a value with {escape}, or another name",
                    name,
                )
            if not is_named and what == "column":
                yield f"{stem} is taken as {kind}, and not as the column {column}."


def _is_slip(name: str, column: str) -> bool:
    """Whether one slip of the finger turns one into the other. A number or a prefix is added on purpose."""
    name, column = name.replace("_", ""), column.replace("_", "")
    if name == column:
        return True
    if re.sub(r"\d", "", name) == re.sub(r"\d", "", column) or name[1:] == column:
        return False
    swaps = {name[:i] + name[i + 1] + name[i] + name[i + 2 :] for i in range(len(name) - 1)}
    if len(column) < _WORD:
        return len(column) == _WORD - 1 and column in swaps

    def shortened(word: str) -> set[str]:
        return {word, *(word[:i] + word[i + 1 :] for i in range(len(word)))}

    return not shortened(name).isdisjoint(shortened(column))
