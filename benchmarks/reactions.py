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
from vid2dae.systems.reactions.bindings import restate
from vid2dae.systems.reactions.enzyme_laws import EnzymeFinder

# How many relations each network has, and how many the paper asks for.
COUNTS = {"crn1": (2, 2), "crn2": (4, 3), "crn3": (9, 5)}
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


def relations(table, **options):
    """The relations that `discover` starts from on a table of concentrations."""
    return restate(EnzymeFinder(**options).fit(table))[0]


def is_true(relation, clean):
    """Whether some weights on exactly these terms vanish on the noiseless table."""
    columns = {name: column.to_numpy() for name, column in clean.items()}
    matrix = np.column_stack([term.evaluate(columns) for term in relation.terms])
    _, singular, vectors = np.linalg.svd(matrix / np.linalg.norm(matrix, axis=0), full_matrices=False)
    return singular[-1] < 1e-7 < singular[-2] and np.abs(vectors[-1]).min() > 1e-6


def recovery(quick):
    """With no count given: draws with every relation certain, and draws with a certain false one."""
    noises = (0.15,) if quick else (0.05, 0.1, 0.15)
    header("Network", "Degree", "Points", *(f"{noise:.0%} noise" for noise in noises), "Certain but false")
    cases = [("crn1", 2, 20), ("crn1", 4, 20), *product(("crn2", "crn3"), [2], (45, 400))]
    for name, degree, points in cases[:1] if quick else cases:
        clean, cells, false = example(name, points=points), [], 0
        for noise in noises:
            tables = (example(name, points=points, noise=noise, seed=seed) for seed in range(100, 110))
            draws = [
                [is_true(r, clean) for r in relations(t, degree=degree) if not r.doubtful] for t in tables
            ]
            cells.append(f"{sum(draw == [True] * COUNTS[name][0] for draw in draws)}/10")
            false += sum(not all(draw) for draw in draws)
        row(name.upper(), degree, points, *cells, f"{false}/{10 * len(noises)}")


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
    searches = {
        "five relations": lambda: relations(table, n_constraints=5),
        "the whole search": lambda: relations(table),
        "the whole search, knowing nothing of enzymes": lambda: AlgebraicFinder().fit(table),
    }
    for label, search in searches.items():
        wall, cpu = time.perf_counter(), time.process_time()
        search()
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
