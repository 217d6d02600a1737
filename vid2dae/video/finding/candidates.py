"""Things that could be markers, and how much each is like one.

A marker is compact, has a sharp edge, keeps its size and colour, and turns up in many places. A hand
changes shape, a shadow has no edge, a string is thin, and a clock stays where it is.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vid2dae.series import Array, Indices, Mask
from vid2dae.video.finding.background import Scene
from vid2dae.video.finding.blobs import THRESHOLDS, Look, Sighting, log_size
from vid2dae.video.finding.cues import Cue
from vid2dae.video.geometry import distances

# Sightings of one thing differ by less than this factor in area, and this distance in colour.
_SAME_AREA = 1.7
_SAME_COLOUR = 70
# A sighting with less than this fraction of the strength of another in its sample is not its equal.
_OUTWEIGHED = 0.45
# Contrasts that leave no doubt. Backgrounds vary far less in hue than in brightness.
_CLEAR_HUE = 30
_CLEAR_CONTRAST = 50
_TRIALS = 6
_FEWEST_SIGHTINGS = 3
_GROUPS_PER_THRESHOLD = 3
# Colour is the most trusted cue, since it ignores shadows; mere change is the least.
_TRUST = {"hue": 1.0, "dark": 0.85, "bright": 0.85, "change": 0.8}
_TRUST_LINGERING = 0.85
# Columns of a table of sightings.
_SAMPLE, _AREA, _FILL, _ASPECT, _CONTRAST = map(
    Sighting._fields.index, ("sample", "area", "fill", "aspect", "contrast")
)
_XY, _COLOUR = slice(1, 3), slice(-3, None)


@dataclass(frozen=True, eq=False)
class Candidate:
    """Like sightings through one cue at one threshold: one thing, or several that look the same."""

    cue: Cue
    threshold: int
    lingering: bool
    sightings: Array  # one row each, with the columns of `Sighting`
    samples: int
    diagonal: float

    def __getitem__(self, field: str) -> Array:
        return self.sightings[:, Sighting._fields.index(field)]

    @cached_property
    def typical(self) -> Sighting:
        return Sighting(*np.median(self.sightings, axis=0).tolist())

    @property
    def radius(self) -> float:
        return math.sqrt(self.typical.area / math.pi)

    @property
    def colour(self) -> tuple[float, ...]:
        return self.typical[-3:]

    @property
    def xy(self) -> Array:
        return self.sightings[:, _XY]

    @cached_property
    def sample(self) -> Indices:
        return self["sample"].astype(np.intp)

    @cached_property
    def travel(self) -> float:
        """The size of the region in which it is seen."""
        return float(np.hypot(*np.ptp(self.xy, axis=0)))

    @cached_property
    def count(self) -> int:
        """How many are usually in view at once."""
        return usual_count(self.sample)

    @cached_property
    def merits(self) -> dict[str, float]:
        """Each likeness to a marker, from 0 to 1."""
        typical, seen = self.typical, np.bincount(self.sample)
        seen = seen[seen > 0]
        scatter = float(np.mean(abs(log_size(self["area"]) - log_size(typical.area))))
        # A blob whose size wavers has a centre that wavers too, which must not pass for motion.
        wavering = 0.5 + self.radius * min(2 * scatter, 0.5)
        places = _places(self.xy, min(wavering, self.diagonal / 100), self.lingering) / self.count
        return {
            **_looks(typical, self.threshold, self.cue),
            "compact": float(np.mean(_compactness(self["fill"], self["aspect"]))),
            "steady": 1 / (1 + (scatter / 0.3) ** 2) / (1 + scatter),
            "regular": float(np.mean(np.minimum(seen, self.count) / np.maximum(seen, self.count))) ** 2
            * min(1, 4 / self.count),
            "present": (len(seen) / self.samples) ** 0.5,
            "moving": _ramp(places, 1, min(8, self.samples / 2))
            * _ramp(self.travel / self.diagonal, -0.05, 0.12),
            "roaming": _ramp(self.travel / self.radius, -12, 8),
            "small": _ramp(self.radius / self.diagonal, 0.2, 0.07),
            "trusted": _TRUST[self.cue.kind] * (_TRUST_LINGERING if self.lingering else 1),
        }

    @cached_property
    def score(self) -> float:
        return math.prod(self.merits.values())


def find_candidates(
    scene: Scene,
    cues: Iterable[Cue],
    lingering: bool = False,
    promise: float = 0.0,
    known: Sequence[Candidate] = (),
) -> list[Candidate]:
    """Every candidate, the best first. One object is usually there several times, through different cues.

    To save time, a threshold is given up if a few samples show no blob with this much `promise` of a score,
    apart from those of the `known` candidates.
    """
    if scene.stage is None:
        return []
    diagonal, samples = math.hypot(*scene.background.shape[:2]), len(scene.samples)
    found = []
    for cue in cues:
        look = Look(scene, scene.stage, cue, lingering)
        # A brief throw is in few samples, but those show the cue most.
        strongest = np.argsort([look.excess(sample).max() for sample in range(samples)])[-2:]
        trials = {*range(1, samples, max(1, samples // _TRIALS)), *strongest.tolist()}
        seen = {sample: look.sightings(sample, THRESHOLDS) for sample in trials}
        thresholds = [
            t
            for t in THRESHOLDS
            if _promise([_new(each[t], known) for each in seen.values()], t, cue) >= promise
        ]
        seen |= {
            sample: look.sightings(sample, thresholds) for sample in range(samples) if sample not in seen
        }
        for threshold in thresholds:
            sightings = [sighting for sample in range(samples) for sighting in seen[sample][threshold]]
            found += [
                Candidate(cue, threshold, lingering, group, samples, diagonal)
                for group in _groups(sightings, samples)
            ]
    return sorted(found, key=lambda candidate: -candidate.score)


def usual_count(sample: Indices) -> int:
    """How many of these sightings usually share a sample."""
    seen = np.bincount(sample)
    return int(np.sort(seen[seen > 0])[int(0.6 * np.count_nonzero(seen))])


def _looks(sighting: Sighting, threshold: int, cue: Cue) -> dict[str, float]:
    """The merits that one sighting can show."""
    radius = math.sqrt(sighting.area / math.pi)
    clear = _CLEAR_HUE if cue.kind == "hue" else _CLEAR_CONTRAST
    return {
        "compact": float(_compactness(sighting.fill, sighting.aspect)),
        "sharp": _ramp(sighting.softness / (3 + radius / 3), 2.2, 0.7),
        "distinct": _ramp(sighting.contrast, 0, clear) * _ramp(radius, 0.5, 4),
        "well cut": _ramp(abs(threshold / sighting.peak - 0.42), 1.5, 0.08),
    }


def _new(sightings: Sequence[Sighting], known: Sequence[Candidate]) -> list[Sighting]:
    def is_on(each: Sighting, thing: Candidate) -> bool:
        return any(math.dist(each[1:3], xy) < thing.radius for xy in thing.xy[thing.sample == each.sample])

    return [each for each in sightings if not any(is_on(each, thing) for thing in known)]


def _promise(samples: Sequence[Sequence[Sighting]], threshold: int, cue: Cue) -> float:
    """The looks of the best blob in the second best sample."""
    best = [
        max((math.prod(_looks(each, threshold, cue).values()) for each in seen), default=0.0)
        for seen in samples
    ]
    return sorted([0.0, *best])[-2]


def _groups(sightings: Sequence[Sighting], samples: int) -> Iterator[Array]:
    """Sightings of like size and colour, the largest compact group first."""
    if len(sightings) < _FEWEST_SIGHTINGS:
        return
    table = np.array(sightings)
    table = table[_compactness(table[:, _FILL], table[:, _ASPECT]) > 0]
    table = table[~_fixtures(table, samples)]
    size, colour = log_size(table[:, _AREA]), table[:, _COLOUR]
    alike = (abs(size - size[:, None]) < math.log(_SAME_AREA)) & (distances(colour) < _SAME_COLOUR)
    weight = _compactness(table[:, _FILL], table[:, _ASPECT])
    free = np.ones(len(table), bool)
    for _ in range(_GROUPS_PER_THRESHOLD):
        if free.sum() < _FEWEST_SIGHTINGS:
            return
        members = free & alike[np.argmax((alike @ (weight * free)) * free)]
        free &= ~members
        if len(set(table[members, _SAMPLE])) >= _FEWEST_SIGHTINGS:
            yield _strongest(table[members])


def _strongest(table: Array) -> Array:
    """Without the sightings that another in the same sample far outweighs, as a bob does its knot."""
    sample = table[:, _SAMPLE].astype(np.intp)
    strength = (
        table[:, _AREA] * table[:, _CONTRAST] * (0.5 + _compactness(table[:, _FILL], table[:, _ASPECT]))
    )
    best = np.zeros(sample.max() + 1)
    np.maximum.at(best, sample, strength)
    return table[strength >= _OUTWEIGHED * best[sample]]


def _fixtures(table: Array, samples: int) -> Mask:
    """Sightings of things that are in the same spot all the time."""
    same_spot = distances(table[:, _XY]) < 1.5
    return same_spot.sum(axis=1) >= 0.9 * samples


def _places(xy: Array, spacing: float, evenly: bool) -> float:
    """How many separate places these points mark; a cluster counts as one.

    With `evenly`, a few strays beside a large cluster count for little. That is needed where things that
    stand still are sighted too.
    """
    neighbours = (distances(xy) <= spacing).sum(axis=1)
    return float(len(xy) / neighbours.mean() if evenly else np.sum(1 / neighbours))


def _compactness(fill: Array | float, aspect: Array | float) -> Array:
    return np.asarray(np.interp(fill, (0.8, 0.99), (0, 1)) * np.interp(aspect, (1.2, 5), (1, 0)))


def _ramp(value: float, zero: float, one: float) -> float:
    """0 at `zero` and 1 at `one`, straight between them and flat beyond."""
    return min(1.0, max(0.0, (value - zero) / (one - zero)))
