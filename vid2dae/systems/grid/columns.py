"""Which column is which node's phase, voltage, frequency or power."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby

from vid2dae.errors import InputError
from vid2dae.series import TimeSeries

KINDS = {"phi": "phase", "omega": "frequency", "P": "power", "Q": "reactive power", "V": "voltage magnitude"}
_MOST_LISTED = 20  # names in one message
_MOST_IN_A_ROW = 4  # more consecutive nodes than this are named as a range

# Words that say what a column holds. The first kind that matches wins; "" is a column that is not used.
_WORDS = {
    "": "rocof dfdt dfreq df current apparent factor",
    "V": "mag magnitude vm vmag kv",
    "Q": "q qe reactive mvar kvar",
    "omega": "omega ω freq frequency f speed",
    "P": "p pe power active real mw kw",
    "phi": "phi φ theta θ delta δ phase angle ang va",
}
_VOLTAGE = {"v", "voltage", "volt", "volts"}  # a magnitude, if nothing else is said
_UNITS = "deg degree degrees rad radian radians hz mhz pu mw kw gw mvar kvar kv"
_NOT_A_BUS = frozenset(" ".join([*_WORDS.values(), *_VOLTAGE, _UNITS, "s per"]).split())
_PREFIXES = {"", "bus", "node", "pmu", "station"}
# The SODAs authors' tables number each of these groups from 1.
_GROUPS = ("gen", "genterm", "load")
# ANDES heads a column with a variable, a model and a device. Only its machines have a phase and a power.
_ANDES_MACHINE = re.compile(r"(delta|omega|Pe) (GEN[A-Z]+)[ _](.+)")

Bus = tuple[str, ...]


@dataclass(frozen=True)
class Layout:
    """The table's column for each of `KINDS`, by node number."""

    columns: dict[str, dict[int, str]]
    buses: dict[int, str]  # the table's name for each node that it does not number itself
    ignored: tuple[str, ...]

    @property
    def nodes(self) -> list[int]:
        return sorted(set().union(*self.columns.values()))

    def lacking(self, kind: str) -> list[int]:
        return [node for node in self.nodes if node not in self.columns[kind]]

    def called(self, nodes: Sequence[int]) -> str:
        """As in "nodes 3 (Load1) and 4 (Load2)" or "nodes 1 to 9 and 12"."""
        names = []
        for _, group in groupby(enumerate(nodes), lambda pair: pair[1] - pair[0]):
            span = [f"{node} ({self.buses[node]})" if node in self.buses else str(node) for _, node in group]
            names += [f"{span[0]} to {span[-1]}"] if len(span) > _MOST_IN_A_ROW else span
        return f"node{'s' * (len(nodes) > 1)} {listed(names, len(names))}"


def listed(items: Sequence[str], most: int = _MOST_LISTED) -> str:
    shown = [*items[: most - 1], f"{len(items) - most + 1} more"] if len(items) > most else items
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))


def unit_of(series: TimeSeries, name: str) -> str:
    """The unit in a column's header or at the end of its name, in lower case; "" if it has none."""
    inside = (word.lower() for word in _words(name)[1:] if word.lower() in _UNITS.split())
    return series.units.get(name, "").lower().replace(".", "").replace(" ", "") or next(inside, "")


def looks_like_grid(series: TimeSeries) -> bool:
    """Whether two buses have both a phase and a power, or a phase and a mains frequency."""
    buses: dict[str, set[Bus]] = {kind: set() for kind in _WORDS}
    for name, (kind, bus) in _meanings(series).items():
        # Angles with momenta p1, p2 are mechanics, and so are angles with their speeds.
        momentum = re.fullmatch(r"p_?\d+", name) and not unit_of(series, name)
        if not momentum and (kind != "omega" or unit_of(series, name) == "hz" or "freq" in name.lower()):
            buses[kind].add(bus)
    return len(buses["phi"] & (buses["P"] | buses["omega"])) >= 2


def layout(series: TimeSeries, rename: Mapping[str, str]) -> Layout:
    """Sort the columns, taking those in `rename` as the user says."""
    meanings = {name: meaning for name, meaning in _meanings(series).items() if name not in rename}
    meanings = {name: (kind, bus) for name, (kind, bus) in meanings.items() if kind and bus}
    # A magnitude makes no node of its own: exports hold one for each of three phases, and for currents.
    numbers, buses = _numbers(list(dict.fromkeys(bus for kind, bus in meanings.values() if kind != "V")))
    places = {name: (kind, numbers[bus]) for name, (kind, bus) in meanings.items() if bus in numbers}
    repeats = Counter(places.values())
    places = {name: place for name, place in places.items() if place[0] != "V" or repeats[place] == 1}
    for name, target in rename.items():
        if not (match := re.fullmatch(rf"({'|'.join(KINDS)})_([0-9]{{1,9}})", target)):
            raise InputError(
                f"cannot rename {name} to {target!r}; use a name like phi_1, V_1, omega_1, P_1 or Q_1"
            )
        places[name] = match[1], int(match[2])
    columns: dict[str, dict[int, str]] = {kind: {} for kind in KINDS}
    for name, (kind, node) in places.items():
        if (first := columns[kind].setdefault(node, name)) != name:
            raise InputError(
                f"{series.source}: {series.labels.get(first, first)} and {series.labels.get(name, name)} "
                f"would both be {kind}_{node}; leave one out with --states, or say what it is with --rename"
            )
    ignored = tuple(series.labels.get(name, name) for name in series.names if name not in places)
    return Layout(columns, buses, ignored)


def _words(text: str) -> list[str]:
    """Runs of letters or digits, also split where camel case starts a word."""
    text = re.sub(
        "(?i)mvar|[mkg]w(?![a-z])|(?<![a-z])kv(?![a-z])|m?hz", lambda unit: f" {unit[0].lower()} ", text
    )
    text = re.sub("(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", text)
    return re.findall(r"[0-9]{1,9}|[^\W\d_]+", text)


def _meanings(series: TimeSeries) -> dict[str, tuple[str, Bus]]:
    machines = {name: _ANDES_MACHINE.fullmatch(series.labels.get(name, name)) for name in series.names}
    if not any(machines.values()):
        return {name: _meaning(series, name) for name in series.names}
    return {name: (_meaning(series, m[1])[0], (m[2], *_words(m[3]))) for name, m in machines.items() if m}


def _meaning(series: TimeSeries, name: str) -> tuple[str, Bus]:
    """A column's kind, and the words that name its bus."""
    words = _words(series.labels.get(name, name))
    said = {word.lower() for word in words} | {series.units.get(name, "").lower()}
    # A lone letter may as well name a substation, so whole words are heard first.
    kinds = [
        kind
        for heard in ({word for word in said if len(word) > 1}, said)
        for kind, known in _WORDS.items()
        if heard & set(known.split())
    ]
    kinds += ["V"] * bool(said & _VOLTAGE)
    bus = [word for word in words if word.lower() not in _NOT_A_BUS]
    if {word.lower() for word in bus} <= _PREFIXES:  # as in "Bus F angle"
        bus += [word for word in words if len(word) == 1 and word not in bus][: len(words) - len(bus) - 1][:1]
    return kinds[0] if kinds else "", tuple(w.lstrip("0") or "0" if w.isdecimal() else w.title() for w in bus)


def _numbers(buses: list[Bus]) -> tuple[dict[Bus, int], dict[int, str]]:
    """Each bus's node number, and the names of those that were given a new one."""
    digits = [[int(word) for word in bus if word.isdecimal()] for bus in buses]
    prefixes = ["".join(word for word in bus if not word.isdecimal()).lower() for bus in buses]
    if all(len(found) == 1 for found in digits):
        own = {bus: found[0] for bus, found in zip(buses, digits, strict=True)}
        if len(set(own.values())) == len(buses) or set(prefixes) <= _PREFIXES:
            return own, {}
        if set(prefixes) <= set(_GROUPS):
            buses = [bus for *_, bus in sorted(zip(map(_GROUPS.index, prefixes), digits, buses, strict=True))]
    numbers = {bus: node for node, bus in enumerate(buses, 1)}
    return numbers, {node: "".join(bus) for bus, node in numbers.items()}
