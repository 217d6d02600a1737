"""Power grids: recovery against kicks and SNR, and time and peak memory against size.

python benchmarks/grids.py recovery|scarce|size [--quick]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from itertools import product
from pathlib import Path

import numpy as np

from vid2dae import Model, discover
from vid2dae.errors import Vid2daeWarning
from vid2dae.systems.grid import ieee, random_grid
from vid2dae.tables import write_csv


def true_lines(grid):
    return {(grid.nodes[i], grid.nodes[j]): k for (i, j), k in zip(grid.ends, grid.strength, strict=True)}


def right_balances(model, grid):
    """How many nodes' balances name exactly their neighbours."""
    right, lines = 0, true_lines(grid)
    for rule in model.constraints:
        node = int(rule.solves_for.removeprefix("P_"))
        wanted = {f"sin(phi_{node} - phi_{sum(ends) - node})" for ends in lines if node in ends}
        right += {term.term for term in rule.terms if term.term.startswith("sin")} == wanted
    return right


def false_lines(model, grid):
    return len({line.nodes for line in model.lines} - set(true_lines(grid)))


def draws(grid, count, **experiment):
    return [discover(grid.simulate(seed=seed, **experiment)) for seed in range(count)]


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*names):
    row(*names)
    row(*["---"] * len(names))


def recovery(quick):
    """IEEE-39 with weak kicks."""
    grid, count = ieee(39), 1 if quick else 2
    lines = true_lines(grid)
    header(
        "SNR (dB)", "Kicks", "Balances right, of 49", "Status ok", "False lines", "Median error of strengths"
    )
    for snr, kicks in [(20, 5)] if quick else product((30, 20, 10), (2, 5, 20)):
        models = draws(grid, count, kicks=kicks, snr=snr)
        errors = [abs(x.strength / lines[x.nodes] - 1) for m in models for x in m.lines if x.nodes in lines]
        row(
            snr,
            kicks,
            ", ".join(str(right_balances(model, grid)) for model in models),
            f"{sum(model.status == 'ok' for model in models)} of {count}",
            sum(false_lines(model, grid) for model in models),
            f"{np.median(errors):.2%}" if errors else "",
        )


def scarce(quick):
    """Small grids with too little data: how often the answer is withheld, and whether it is ever wrong."""
    count = 2 if quick else 10
    header(
        "Grid", "Kicks", "SNR (dB)", "ok and right", "ok and wrong", "Not ok", "Lines listed", "False lines"
    )
    for buses, kicks, snr in product((4, 9), (1, 3), (10,) if quick else (20, 10, 0)):
        grid = ieee(buses)
        models = draws(grid, count, kicks=kicks, snr=snr)
        claims = [right_balances(m, grid) == len(grid.nodes) for m in models if m.status == "ok"]
        row(
            *(f"IEEE-{buses}", kicks, snr, sum(claims), claims.count(False), count - len(claims)),
            sum(len(model.lines) for model in models),
            sum(false_lines(model, grid) for model in models),
        )


def size(quick, nodes):
    """The whole `vid2dae discover` process, on a CSV file of 20 weak kicks at 30 dB. Needs Linux or macOS."""
    header("Grid", "Nodes", "Status", "Balances right", "Wall time (s)", "CPU time (s)", "Peak memory (MB)")
    grids = [ieee(9), ieee(39)] + [random_grid(n) for n in (() if quick else (150, 500))]
    for grid in map(random_grid, nodes) if nodes else grids:
        with tempfile.TemporaryDirectory() as folder:
            data, result = Path(folder, "grid.csv"), Path(folder, "model.json")
            write_csv(grid.simulate(kicks=20, snr=30).round(8), data)
            command = [sys.executable, "-m", "vid2dae", "discover", data, "--json", result]
            start = time.perf_counter()
            process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
            usage = os.wait4(process.pid, 0)[2]
            wall = time.perf_counter() - start
            model = Model.load(result)
        row(
            *(grid.source.removeprefix("the "), len(grid.nodes), model.status, right_balances(model, grid)),
            f"{wall:.1f}",
            f"{usage.ru_utime + usage.ru_stime:.1f}",
            round(usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)),
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", choices=["recovery", "scarce", "size"], help="by default, all")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--nodes", type=int, nargs="+", help="the random grids to time, instead of the usual")
    args = parser.parse_args()
    warnings.simplefilter("ignore", Vid2daeWarning)  # the tables count what they warn of
    for table in [args.table] if args.table else ["recovery", "scarce", "size"]:
        if table == "size":
            size(args.quick, args.nodes)
        else:
            {"recovery": recovery, "scarce": scarce}[table](args.quick)
        print()
