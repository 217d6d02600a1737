"""Reaction networks: recovery against noise and points per run, whole models, and time beside DaeFinder.

python benchmarks/reactions.py recovery|models|speed [--quick] [--peer PYTHON]
"""

import argparse
import subprocess
import sys
import tempfile
import time
from itertools import product
from pathlib import Path

import numpy as np

from vid2dae import AlgebraicFinder, discover
from vid2dae.systems.reactions import example

# How many relations each network has, and how many the paper asks for.
COUNTS = {"crn1": (2, 2), "crn2": (4, 3), "crn3": (9, 5)}
# The paper's method is slow on the larger libraries, so it gets fewer noise draws there.
PAPER_DRAWS = {"crn1": 10, "crn2": 5, "crn3": 2}
# Median points per run that the authors needed, and their draws of 10 that succeeded by 1,200 points.
# From the result tables in github.com/mjayadharan/DAE-FINDER_dev.
PUBLISHED = {
    ("crn1", 2): {0.05: "277 (10)", 0.1: "392 (9)", 0.15: "467 (9)"},
    ("crn1", 4): {0.05: "327 (10)", 0.1: "1077 (3)", 0.15: "1184 (1)"},
    ("crn2", 2): {0.05: "112 (10)", 0.1: "758 (10)", 0.15: "1161 (10)"},
    ("crn3", 2): {0.05: "228 (10)", 0.1: "914 (10)", 0.15: "1074 (10)"},
}
RATES = {
    "crn1": {"A": {"AE1": -5}, "B": {"AE1": 5}},
    "crn2": {"A": {"AE1": -5, "AE2": -3}, "B": {"AE1": 5}, "C": {"AE2": 3}},
    "crn3": {
        "A": {"AE1": -300},
        "B": {"AE1": 300, "BE2": -55, "CE2": 6, "BE3": -55},
        "C": {"BE2": 55, "CE2": -6},
        "D": {"BE3": 55, "DE4": -100},
        "F": {"DE4": 100},
    },
}
# Five passes of DaeFinder with the settings of its README, dropping one variable's terms after each.
PEER = """
import sys, time, warnings
import pandas as pd
from daeFinder import AlgModelFinder, PolyFeatureMatrix
warnings.simplefilter("ignore")
states = pd.read_csv(sys.argv[1]).drop(columns=["run", "t"])
wall, cpu = time.perf_counter(), time.process_time()
library = PolyFeatureMatrix(2).fit_transform(states).drop(columns="1")
for gone in ["E1", "E3", "E4", "E2", "CE2"]:
    finder = AlgModelFinder(model_id="lasso", alpha=0.01, fit_intercept=True)
    finder.fit(library, scale_columns=True)
    finder.best_models(num=1)
    library = library[[term for term in library if gone not in term.replace("^2", "").split()]]
print(time.perf_counter() - wall, time.process_time() - cpu)
"""


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*names):
    row(*names)
    row(*["---"] * len(names))


def is_true(relation, clean):
    """Whether some weights on exactly these terms vanish on the noiseless data."""
    matrix = np.column_stack([term.evaluate(clean) for term in relation.terms])
    _, singular, vectors = np.linalg.svd(matrix / np.linalg.norm(matrix, axis=0), full_matrices=False)
    return singular[-1] < 1e-7 < singular[-2] and np.abs(vectors[-1]).min() > 1e-6


def recovery(quick):
    names = "Network", "Degree", "Noise", "Points", "Default", "Default, all", "Paper's method", "Published"
    header(*names)
    for (name, degree), noise in product(PUBLISHED, (0.15,) if quick else (0.05, 0.1, 0.15)):
        for points in (45,) if quick else (20, 45, 400) if name == "crn1" else (45, 400):
            total, asked = COUNTS[name]
            clean = {column: x.to_numpy() for column, x in example(name, points=points).items()}
            tables = [example(name, points=points, noise=noise, seed=k) for k in range(2 if quick else 10)]
            paper = [] if quick or degree > 2 else tables[: PAPER_DRAWS[name]]
            row(
                *(name.upper(), degree, f"{noise:.0%}", points),
                successes(tables, clean, asked, degree=degree, n_constraints=asked),
                successes(tables, clean, total, degree=degree),
                successes(paper, clean, asked, degree=degree, n_constraints=asked, method="paper"),
                PUBLISHED[name, degree][noise],
            )


def successes(tables, clean, count, **options):
    """Draws with `count` true relations. With no count given, a false one must at least be doubtful."""
    good = 0
    for table in tables:
        relations = AlgebraicFinder(**options).fit(table).relations_
        true = [is_true(relation, clean) for relation in relations]
        good += sum(true) == count and all(r.doubtful or t for r, t in zip(relations, true, strict=True))
    return f"{good}/{len(tables)}" if tables else ""


def models(quick):
    header("Network", "Noise", "Points", "Right", "Not ok", "Ok but wrong", "Worst rate error", "CPU (s)")
    cases = [("crn1", 0.15, 45, 10), ("crn2", 0.1, 100, 10), ("crn3", 0.05, 400, 5), ("crn3", 0.1, 400, 5)]
    for name, noise, points, draws in cases[:1] if quick else cases:
        true, errors, statuses, start = RATES[name], [], [], time.process_time()
        for seed in range(draws):
            model = discover(example(name, points=points, noise=noise, seed=seed))
            found = {e.variable: {term.term: term.value for term in e.terms} for e in model.dynamics}
            same = {v: set(terms) for v, terms in found.items()} == {v: set(t) for v, t in true.items()}
            if same and len(model.constraints) == COUNTS[name][0]:
                errors.append(max(abs(found[v][t] / k - 1) for v in true for t, k in true[v].items()))
            else:
                statuses.append(model.status)
        wrong, seconds = statuses.count("ok"), (time.process_time() - start) / draws
        counts = f"{len(errors)}/{draws}", len(statuses) - wrong, wrong
        row(
            name.upper(),
            f"{noise:.0%}",
            points,
            *counts,
            f"{max(errors, default=np.nan):.1%}",
            f"{seconds:.1f}",
        )


def speed(peer):
    table = example("crn3", points=400, noise=0.05)
    header("CRN3, 2,000 rows, 120 terms, 5% noise", "Wall (s)", "CPU (s)")
    for label, options in [("five relations", {"n_constraints": 5}), ("the whole search", {})]:
        wall, cpu = time.perf_counter(), time.process_time()
        AlgebraicFinder(**options).fit(table)
        row(f"vid2dae, {label}", f"{time.perf_counter() - wall:.2f}", f"{time.process_time() - cpu:.2f}")
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder) / "crn3.csv", index=False)
        done = subprocess.run([peer, "-c", PEER, path], capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(f"DaeFinder did not run with {peer}; install it there, or pass --peer\n{done.stderr[-300:]}")
    row("DaeFinder, five passes", *(f"{float(seconds):.2f}" for seconds in done.stdout.split()[-2:]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["recovery", "models", "speed"])
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--peer", default=sys.executable, help="a Python that has DaeFinder")
    args = parser.parse_args()
    if args.table == "speed":
        speed(args.peer)
    else:
        {"recovery": recovery, "models": models}[args.table](args.quick)
