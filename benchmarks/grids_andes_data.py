"""Simulate a grid with ANDES, and write its phasors and its true branches and machines.

python benchmarks/grids_andes_data.py CASE FOLDER [--full] [--seed N] [--constant-power]

ANDES (pip install andes) is an independent power-system simulator. This script needs nothing of vid2dae, so
it can run in an environment of its own. The tables are free of noise; `grids_andes.py` adds it.
"""

import argparse
from pathlib import Path

import andes
import numpy as np
import pandas as pd

# The bundled file, the least and most that a load steps by, and a fault's reactance.
CASES = {
    "wscc9": ("wscc9/wscc9.raw", (0.12, 0.2), 0.5),
    "kundur": ("kundur/kundur_full.xlsx", (0.03, 0.05), 0.1),
    "ieee14": ("ieee14/ieee14_full.xlsx", (0.12, 0.2), 0.5),
    "ieee39": ("ieee39/ieee39_full.xlsx", (0.12, 0.2), 0.1),
}
WSCC_MACHINES = [(1, 47.28, 0.0608), (2, 12.8, 0.1198), (3, 6.02, 0.1813)]  # Anderson and Fouad: 2H and x'd
RATE, DURATION = 60, 12
STEPS, FAULTS = (1, 3.75, 6.5, 9.25), (1, 4.5, 8)


def system(case, full):
    """The case without its own disturbances; unless `full`, with classical machines and no controls."""
    source = andes.load(andes.get_case(CASES[case][0]), setup=False, no_output=True, default_config=True)
    built = andes.System(default_config=True, no_output=True)
    for name, model in source.models.items():
        static = name in ("Bus", "PQ", "PV", "Slack", "Shunt", "Line", "Area")
        detail = model.group in ("SynGen", "Exciter", "TurbineGov")
        for k in range(model.n if static or (full and detail) else 0):
            given = {key: part.v[k] for key, part in model.params.items() if part.export and len(part.v)}
            built.add(name, given)
    rotors = source.GENROU
    for k in range(0 if full else rotors.n):
        kept = {key: getattr(rotors, key).v[k] for key in ("bus", "gen", "Sn", "Vn", "M", "xd1")}
        built.add("GENCLS", kept | {"D": 2})
    for bus, mass, reactance in WSCC_MACHINES if case == "wscc9" else ():
        model = source.Slack if bus in source.Slack.bus.v else source.PV
        level = source.Bus.Vn.v[source.Bus.idx.v.index(bus)]
        gen = model.idx.v[model.bus.v.index(bus)]
        built.add("GENCLS", {"bus": bus, "gen": gen, "Vn": level, "M": mass, "xd1": reactance, "D": mass / 5})
    return built


def bus_admittance(grid):
    place = {bus: i for i, bus in enumerate(grid.Bus.idx.v)}
    y, line = np.zeros((len(place),) * 2, complex), grid.Line
    for k in np.flatnonzero(line.u.v):
        i, j, tap = place[line.bus1.v[k]], place[line.bus2.v[k]], line.tap.v[k]
        series, charging = 1 / (line.r.v[k] + 1j * line.x.v[k]), (line.g.v[k] + 1j * line.b.v[k]) / 2
        y[i, i] += (series + charging + line.g1.v[k] + 1j * line.b1.v[k]) / tap**2
        y[j, j] += series + charging + line.g2.v[k] + 1j * line.b2.v[k]
        y[[i, j], [j, i]] -= series / tap
    for bus, g, b in zip(grid.Shunt.bus.v, grid.Shunt.g.v, grid.Shunt.b.v, strict=True):
        y[place[bus], place[bus]] += g + 1j * b
    return y


def simulate(case, full, constant_power, rng, loads, faults):
    """One run's table, and the grid's admittances and machines. Rotors are numbered after the buses."""
    grid, (_, sizes, reactance) = system(case, full), CASES[case]
    for t, load in zip(STEPS, loads, strict=False):
        factor = 1 + rng.choice([-1, 1]) * rng.uniform(*sizes)
        for part in ("Ppf", "Qpf") if constant_power else ("Req", "Xeq"):
            change = {"model": "PQ", "dev": grid.PQ.idx.v[load], "src": part, "attr": "v"}
            grid.add("Alter", change | {"t": t, "method": "*", "amount": factor})
    for t, bus in zip(FAULTS, faults, strict=False):
        grid.add("Fault", {"bus": grid.Bus.idx.v[bus], "tf": t, "tc": t + 0.1, "xf": reactance, "rf": 0})
    if constant_power:
        grid.PQ.config.p2p = grid.PQ.config.q2q = 1
        grid.PQ.config.p2z = grid.PQ.config.q2z = 0
    grid.setup()
    grid.PFlow.run()
    grid.TDS.config.tf, grid.TDS.config.tstep, grid.TDS.config.no_tqdm = DURATION, 1 / (2 * RATE), 1
    grid.TDS.config.tol, grid.TDS.config.criteria = 1e-8, 0
    if not grid.TDS.run():
        raise SystemExit(f"ANDES could not simulate {case}; try another seed")
    machines, saved = grid.GENROU if full else grid.GENCLS, grid.dae.ts
    t = np.arange(DURATION * RATE) / RATE
    rows = np.abs(saved.t[:, None] - t).argmin(axis=0)
    x, y = saved.x[rows], saved.y[rows]
    phase, admittance = y[:, grid.Bus.a.a], bus_admittance(grid)
    voltage = y[:, grid.Bus.v.a] * np.exp(1j * phase)
    current, terminals = voltage @ admittance.T, [grid.Bus.idx.v.index(bus) for bus in machines.bus.v]
    stator = (y[:, machines.Pe.a] - 1j * y[:, machines.Qe.a]) / voltage[:, terminals].conj()
    emf = voltage[:, terminals] + 1j * machines.xd1.v * stator
    np.subtract.at(current.T, terminals, stator.T)
    power = np.hstack([voltage * current.conj(), emf * stator.conj()])
    columns = {
        "phi": np.hstack([phase, x[:, machines.delta.a]]),
        "V": np.abs(np.hstack([voltage, emf])),
        "omega": np.hstack([np.gradient(phase, t, axis=0), (x[:, machines.omega.a] - 1) * 120 * np.pi]),
        "P": power.real,
        "Q": power.imag,
    }
    nodes = range(power.shape[1])
    table = pd.DataFrame(
        {"t": t} | {f"{kind}_{i + 1}": columns[kind][:, i] for i in nodes for kind in columns}
    )
    rotors = np.arange(machines.n) + grid.Bus.n + 1
    generators = {"node": rotors, "H": machines.M.v / 2, "bus": np.add(terminals, 1), "x": machines.xd1.v}
    return table, admittance, pd.DataFrame(generators)


def write(case, folder, full, seed, constant_power):
    """Three runs of four load steps, and one of three faults."""
    rng, grid = np.random.default_rng(seed), system(case, full)
    loads = np.resize(rng.permutation(grid.PQ.n), (3, len(STEPS)))
    faults = rng.choice(grid.Bus.n, len(FAULTS), replace=False)
    plans = [*((row, ()) for row in loads), ((), faults)]
    tables, admittances, generators = zip(
        *(simulate(case, full, constant_power, rng, *plan) for plan in plans), strict=True
    )
    stem = f"{folder}/{case}_{'full' if full else 'classical'}{'_power' * constant_power}_{seed}"
    pd.concat(tables, keys=range(1, 5), names=["run"]).reset_index("run").to_csv(f"{stem}.csv", index=False)
    i, j = np.nonzero(np.triu(admittances[0], 1))
    series = -admittances[0][i, j]
    branches = pd.DataFrame({"from": i + 1, "to": j + 1, "g": series.real, "b": series.imag})
    branches.to_csv(f"{stem}_branches.csv", index=False)
    generators[0].to_csv(f"{stem}_generators.csv", index=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=CASES)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--full", action="store_true", help="detailed machines, governors and exciters")
    parser.add_argument("--seed", type=int, default=0, help="chooses the steps and faults")
    parser.add_argument("--constant-power", action="store_true", help="loads of constant power")
    args = parser.parse_args()
    andes.config_logger(stream_level=40, file=False)
    args.folder.mkdir(parents=True, exist_ok=True)
    write(args.case, args.folder, args.full, args.seed, args.constant_power)
