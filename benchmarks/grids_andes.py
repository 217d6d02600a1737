"""AC grids from ANDES: the lines and inertias that are found, and whether a false line is ever listed.

python benchmarks/grids_andes.py whole|parts|scarce TABLE...

`grids_andes_data.py` writes the tables. Noise is added here: 0.02° on phases, 0.02% on voltages, 1 mHz on
frequencies, and 0.2% of the apparent power (at least 0.05 per unit) on P and Q.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from grids import header, row
from scipy.signal import lfilter

from vid2dae import discover
from vid2dae.errors import Vid2daeWarning

CALIBRATION = 0.003  # the standard deviation of a miscalibrated meter's gain, in size and in radians


class Truth:
    def __init__(self, path):
        self.name, self.table = path.stem, pd.read_csv(path)
        self.machines = pd.read_csv(path.with_stem(f"{path.stem}_generators"))
        branches = pd.read_csv(path.with_stem(f"{path.stem}_branches"))
        self.lines = {(int(a), int(b)): complex(g, susceptance) for a, b, g, susceptance in branches.values}
        self.buses = self.machines.node.min() - 1

    def measured(self, noise=1, seed=0, memory=0.0):
        """With noise, of which each sample keeps the share `memory` of the one before."""
        rng, table = np.random.default_rng(seed), self.table.copy()
        for i in range(1, self.machines.node.max() + 1):
            power = 0.002 * np.hypot(table[f"P_{i}"], table[f"Q_{i}"]).clip(lower=0.05)
            sizes = {"phi": np.radians(0.02), "V": 2e-4, "omega": 2e-3 * np.pi, "P": power, "Q": power}
            for kind, size in sizes.items():
                draws = lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=len(table)))
                table[f"{kind}_{i}"] += noise * size * draws
        return table

    def at_buses(self, table, metered=True):
        """Without the rotors. If they are `metered`, their power counts in their terminals'."""
        table = table.copy()
        for machine in self.machines.itertuples() if metered else ():
            active, reactive, voltage = (table[f"{kind}_{machine.node}"] for kind in "PQV")
            table[f"P_{machine.bus}"] += active
            table[f"Q_{machine.bus}"] += reactive - machine.x * (active**2 + reactive**2) / voltage**2
        return table[[name for name in table if "_" not in name or int(name.split("_")[1]) <= self.buses]]

    def miscalibrated(self, table):
        rng, table = np.random.default_rng(0), table.copy()
        for i in range(1, self.buses + 1):
            voltage, current = np.exp(CALIBRATION * rng.normal(size=(2, 2)) @ [1, 1j])
            power = (table[f"P_{i}"] + 1j * table[f"Q_{i}"]).to_numpy() * voltage * current.conjugate()
            table[f"P_{i}"], table[f"Q_{i}"] = power.real, power.imag
            table[f"V_{i}"] *= abs(voltage)
            table[f"phi_{i}"] += np.angle(voltage)
        return table

    def score(self, variant, table):
        start = time.process_time()
        model = discover(table, frequency=60)
        seconds = time.process_time() - start
        found = {line.nodes: line for line in model.lines if line.nodes[1] <= self.buses}
        true = [(line, self.lines[pair]) for pair, line in found.items() if pair in self.lines]
        stators = set(zip(self.machines.bus, self.machines.node, strict=True))
        false = {line.nodes for line in model.lines} - self.lines.keys() - stators
        errors = [abs(complex(line.conductance, line.susceptance) / y - 1) for line, y in true]
        scores = [abs(line.susceptance - y.imag) / line.susceptance_stderr for line, y in true]
        inertias = {int(q.of.removeprefix("phi_")): q.value for q in model.quantities if q.name == "H"}
        misses = [abs(inertias[m.node] / m.H - 1) for m in self.machines.itertuples() if m.node in inertias]
        row(
            *(self.name, variant, model.status, f"{len(true)} of {len(self.lines)}", len(false)),
            f"{np.median(errors):.2%}" if errors else "",
            f"{max(scores):.1f}" if scores else "",
            f"{len(misses)} of {len(self.machines)}, {max(misses):.1%}" if misses else "",
            f"{seconds:.0f}",
        )


def whole(truth):
    truth.score("all nodes", truth.measured())


def parts(truth):
    table = truth.measured()
    truth.score("all nodes, filtered noise", truth.measured(memory=0.5))
    truth.score("buses", truth.at_buses(table))
    truth.score("buses, miscalibrated", truth.miscalibrated(truth.at_buses(table)))
    truth.score("buses, generators unmetered", truth.at_buses(table, metered=False))


def scarce(truth):
    for noise in (1, 5):
        table = truth.measured(noise)
        truth.score(f"4 steps, noise × {noise}", table[table.run == 1])
        truth.score(f"3 faults, noise × {noise}", table[table.run == 4])
        truth.score(f"1 step, noise × {noise}", table[(table.run == 2) & (table.t < 3.7)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("variants", choices=["whole", "parts", "scarce"])
    parser.add_argument("tables", type=Path, nargs="+")
    args = parser.parse_args()
    warnings.simplefilter("ignore", Vid2daeWarning)
    header(
        *("Grid", "Data", "Status", "Lines listed", "False", "Median error of y"),
        *("Worst error of b, in standard errors", "H found, worst error", "CPU (s)"),
    )
    for path in args.tables:
        if not path.stem.endswith(("_branches", "_generators")):
            {"whole": whole, "parts": parts, "scarce": scarce}[args.variants](Truth(path))
