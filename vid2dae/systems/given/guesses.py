"""First guesses: many starts about the natural sizes, moved together until their rates match the data."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from vid2dae.engine.samples import Samples
from vid2dae.engine.system import System
from vid2dae.series import Array, Mask
from vid2dae.systems.given import sizes, sketch
from vid2dae.systems.given.matching import Matching
from vid2dae.systems.given.text import derivative_of

# Starts in one draw, and the steps of Levenberg-Marquardt that each may take.
_STARTS, _STEPS = 24, 30
# Derivatives that are held at once (160 MB). A large network gets fewer starts.
_MOST_CELLS = 20_000_000
# Where Newton's method starts for an unmeasured algebraic variable in each draw, over its natural size.
# The root nearest zero comes first, as that is the one that a complex or a current has.
_ROOTS = (0.02, 1.0, -1.0)
# A twin is worth fitting unless it matches this many times worse than the best guess.
_TWIN = 30.0
# A combination of parameters has no effect if its share of the Gram matrix is rounding error.
_NO_EFFECT = 1e-13


@dataclass(frozen=True)
class Guess:
    """Values of the parameters and of the unmeasured starts, and how badly they match.

    `roots` say where the search for each unmeasured algebraic variable begins.
    """

    values: Mapping[str, float]
    cost: float = np.inf
    roots: Mapping[str, float] = field(default_factory=dict)


class Guesser:
    """A system and a sketch of its data, prepared for any number of draws.

    Attributes:
        sizes: the natural size of each parameter and unmeasured variable.
        hidden: the states that no column shows.
    """

    def __init__(self, system: System, samples: Samples, guesses: Mapping[str, float]) -> None:
        self.system, self._samples, self._guesses = system, samples, guesses
        self._matching = matching = Matching(system, samples)
        self._names, columns = matching.unknowns, samples.series.names
        self._algebraic = [name for name in system.constraints if name not in columns]
        self._known = {name: float(np.sqrt(np.mean(column**2))) for name, column in matching.columns.items()}
        self._table = np.column_stack([matching.columns[name] for name in columns])
        paces = [
            self._known[f"{name}_dot"] / size for name, size in zip(columns, samples.spread, strict=True)
        ]
        pace = self._pace = float(np.median(paces)) + 1 / (samples.step * samples.longest)
        self._waves = sizes.frequencies(matching.system)
        tones = sketch.peaks(samples, self._table, 4) if self._waves else [pace]
        self._centres = [self._natural(self._known, pace, tone) for tone in tones]
        self.sizes, self.hidden = self._centres[0], matching.hidden
        self._unit = np.array([self.sizes[name] for name in self._names])

    def draw(self, seed: int) -> list[Guess]:
        """The distinct minima that one draw of starts leads to, best first."""
        roots = self._roots(seed)
        u, by_factors = self._starts(np.random.default_rng(seed), is_first=seed == 0)
        count = max(_MOST_CELLS // self._matching.cells, 2)
        u, by_factors = u[:count], by_factors[:count]
        cost, twin = self._descended(u, by_factors, roots) if self._names else (np.zeros(1), None)
        order = np.argsort(cost)[: np.isfinite(cost).sum()]
        entries = [(u[i], cost[i]) for i in order]
        if twin and entries and twin[1] < _TWIN * entries[0][1]:  # matching is hard on a fast measured state
            entries.insert(1, (twin[0], entries[0][1]))
        found: list[Guess] = []
        for values, own in entries:
            guess = Guess(dict(zip(self._names, values.tolist(), strict=True)), float(own), roots)
            found += [guess] * all(self.differ(guess, other) for other in found)
        return found

    def unmatched(self, tones: bool) -> Iterator[Guess]:
        """The user's guesses as they are. With `tones`, also natural sizes at the peaks of the spectrum.

        These serve where the samples are too far apart to show the rates.
        """
        centres = [self.sizes] if self._guesses else []
        for tone in sketch.peaks(self._samples, self._table, 2) if tones else ():
            known = dict(self._known)
            for name, spread in zip(self._samples.series.names, self._samples.spread, strict=True):
                known |= {f"{name}_dot": tone * spread, f"{name}_ddot": tone**2 * spread}
            centres.append(self._natural(known, tone, tone))
        for centre in centres:
            own = self._guesses if centre is self.sizes else {}
            yield Guess({name: own.get(name, centre[name]) for name in self._names}, roots=self._roots(0))

    def differ(self, first: Guess, second: Guess) -> bool:
        """Whether two guesses are too far apart to be one minimum."""
        pairs = (
            (value, second.values[name], self.sizes.get(name, 0)) for name, value in first.values.items()
        )
        return any(abs(a - b) > 0.15 * (abs(a) + abs(b)) + size / 50 for a, b, size in pairs)

    def path(self, guess: Guess) -> Array:
        """(n, d) the system's states at every row of the sketch."""
        values = np.array([guess.values[name] for name in self._names])
        return self._matching.path(values, guess.roots, self.sizes)

    def redundant(self) -> dict[str, float]:
        """Parameters that the others can stand in for whatever the data, with a value to hold each at."""
        if not self._names:
            return {}
        points = self._unit * np.exp(0.3 * np.random.default_rng(0).normal(size=(3, len(self._names))))
        spectra = [spectrum for spectrum in self._spectra(points) if spectrum]
        if not spectra:
            return {}
        shares, vectors, _ = max(spectra, key=lambda spectrum: np.sum(spectrum[0] > _NO_EFFECT))
        moves, held = vectors[: len(self._matching.system.parameters), shares <= _NO_EFFECT], []
        while moves.size and (lengths := np.linalg.norm(moves, axis=1)).max() > 1e-3:
            held.append(self._names[j := int(np.argmax(lengths > lengths.max() / 3))])
            moves = moves - np.outer(moves @ moves[j], moves[j]) / lengths[j] ** 2
        return {name: self._guesses.get(name) or float(f"{self.sizes[name]:.0e}") for name in held}

    def symmetries(self, values: Mapping[str, float], count: int) -> tuple[dict[str, float], ...]:
        """So many moves from these values that change nothing, each about as large as the values."""
        point = np.array([values.get(name, self.sizes[name]) for name in self._names])
        if not (spectrum := next(self._spectra(point[None]))):
            return ()
        shares, vectors, scale = spectrum
        p, sizes = len(values), np.hypot(point, 1e-3 * self._unit)
        moves = (vectors[:, : max(np.sum(shares <= _NO_EFFECT), count)] / scale[:, None] / sizes[:, None])[:p]
        directions = np.linalg.svd(
            moves
            / np.abs(moves).max(axis=0).clip(1e-300)
            * (np.abs(vectors[:p, : moves.shape[1]]).max(axis=0) > 1e-3)
        )[0]
        return tuple(
            {
                name: share * size
                for name, share, size in zip(values, move, sizes, strict=False)
                if abs(share) > 1e-4
            }
            for move in directions.T[:count]
        )

    def _spectra(self, points: Array) -> Iterator[tuple[Array, Array, Array] | None]:
        """At each point, the eigenvalues and vectors of the normalised Gram matrix, and its scale."""
        is_pinned = np.array([name in self._matching.pinned for name in self._names])
        for point, cost, gram in zip(points, *self._matching.normal(points, self._roots(0)), strict=True):
            scale = np.sqrt(np.diag(gram)[:-1])
            scale = np.maximum(
                scale, 1e-8 * np.max(scale * np.abs(point)) / np.hypot(point, self._unit)
            ).clip(1e-150)
            even = gram[:-1, :-1] / np.outer(scale, scale) + np.diag(is_pinned)
            yield (*np.linalg.eigh(even), scale) if np.isfinite(cost) else None

    def _natural(self, known: Mapping[str, float], pace: float, tone: float) -> dict[str, float]:
        system = self._matching.system
        unknown = [*system.parameters, *self._matching.hidden, *self._algebraic]
        return sizes.natural_sizes(system, unknown, known, pace, tone)

    def _like_rates(self) -> list[tuple[int, int]]:
        """The pairs of parameters in whose units the time has the same power, other than zero."""
        faster = {name: size * math.e ** derivative_of(name)[1] for name, size in self._known.items()}
        before, after = (
            self._natural(known, self._pace * factor, self._pace * factor)
            for known, factor in ((self._known, 1), (faster | {"t": faster["t"] / math.e}, math.e))
        )
        powers = [round(np.log(after[name] / before[name])) for name in self._matching.system.parameters]
        return [(i, j) for i, j in combinations(range(len(powers)), 2) if powers[i] == powers[j] != 0]

    def _roots(self, seed: int) -> dict[str, float]:
        return {name: _ROOTS[seed % len(_ROOTS)] * self.sizes[name] for name in self._algebraic}

    def _starts(self, rng: np.random.Generator, is_first: bool) -> tuple[Array, Mask]:
        """(starts, unknowns) values, and which move by factors. Most are positive, as written laws mean."""
        shape, number = (_STARTS, len(self._names)), np.arange(_STARTS)[:, None]
        centres = [self._centres[i // 4 % len(self._centres)] for i in range(_STARTS)]
        u = np.array([[centre[name] for name in self._names] for centre in centres]).reshape(shape)
        unsigned = {name for name, parameter in self.system.parameters.items() if parameter.low == 0}
        is_wave, is_divisor, is_unsigned = (
            np.array([name in own for name in self._names], bool)
            for own in (self._waves, sizes.divisors(self.system), unsigned)
        )
        spread = np.where(is_wave, 0.3 * (number % 4 == 2), np.array([0.7, 1.5, 2.5, 1.0])[number % 4])
        spread[0] *= not is_first
        u *= np.exp(spread * rng.normal(size=shape))
        is_free = (number % 4 == 3) | (number % 8 == 0)  # these may change sign
        u[(number % 4 == 3) & ~is_unsigned & ~is_wave & (rng.random(shape) < 0.5 - 0.35 * is_divisor)] *= -1
        for j, name in enumerate(self._names):
            if name in self._guesses and is_first:
                u[1:5, j] = self._guesses[name] or 1e-3 * u[1:5, j]
        return u, is_divisor | is_unsigned | ~is_free

    def _descended(
        self, u: Array, by_factors: Mask, roots: Mapping[str, float]
    ) -> tuple[Array, tuple[Array, float] | None]:
        """Move all the starts in place to their nearest minima. Gives their costs, and the best twin."""
        twin = None
        cost, gram = self._matching.normal(u, roots)
        moving, damping, age = np.isfinite(cost), np.full(len(u), 1e-2), np.zeros(len(u))
        pairs = self._like_rates()[: len(u) // 2] if self.hidden else []
        swapped = np.zeros(u.shape, bool)  # these wait for the others to adapt, while their age is negative
        for count in range(_STEPS):
            if pairs and (count == _STEPS // 5 or not moving.any()):
                # Unmeasured states often leave a twin, in which two rates have changed places.
                worst = np.argsort(-cost)[: len(pairs)]
                u[worst], by_factors[worst] = u[np.argmin(cost)], True
                for i, pair in zip(worst, pairs, strict=True):
                    u[i, pair], swapped[i, pair] = u[i, pair[::-1]], True
                cost[worst], gram[worst] = self._matching.normal(u[worst], roots)
                moving[worst], damping[worst], age[worst], pairs = np.isfinite(cost[worst]), 1e-2, -4, []
            if not len(at := np.flatnonzero(moving)):
                break
            unit = np.where(by_factors[at], u[at], np.hypot(u[at], self._unit / 10))
            unit[swapped[at] & (age[at, None] < 0)] = 0
            scaled = gram[at, :-1, :-1] * unit[:, None] * unit[..., None]
            ridge = damping[at] * (cost[at] + 1e-6 * np.trace(scaled, axis1=1, axis2=2)) + 1e-200
            pull = (gram[at, :-1, -1] * unit)[..., None]
            step = -np.linalg.solve(scaled + ridge[:, None, None] * np.eye(u.shape[1]), pull)[..., 0]
            step /= np.max(np.abs(step * by_factors[at]) / 2, axis=1, keepdims=True).clip(1)
            trial = np.where(by_factors[at], u[at] * np.exp(step), u[at] + unit * step)
            new_cost, new_gram = self._matching.normal(trial, roots)
            better, gain = new_cost < cost[at], 1 - new_cost / cost[at]
            for old, new in ((u, trial), (cost, new_cost), (gram, new_gram)):
                old[at[better]] = new[better]
            damping[at] = np.where(better, damping[at] / 4, 8 * damping[at]).clip(1e-5)
            moving[at] = np.where(better, gain > 3e-3, damping[at] < 1e3)
            moving[at[age[at] < 0]] = True
            # A start that is still far behind after many steps is given up.
            moving &= (age < 0) | (cost <= cost.min() * (1 + 1e4 / 2**age) + 1e-4)
            if len(ready := np.flatnonzero(age == -1)):
                i = ready[np.argmin(cost[ready])]
                twin = u[i].copy(), float(cost[i])
            age += 1
        return cost, twin
