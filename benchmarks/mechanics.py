"""Pendulums: term recovery, coefficient error and time against PySINDy, as the noise grows.

    pip install pysindy
    python benchmarks/mechanics.py peers|speed [--quick]

vid2dae gets the pixels and no options. PySINDy gets the angles about the true pivot, a smaller library that
holds the true terms, and whichever smoothing window and threshold turn out best for each draw.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import vid2dae

FPS, ARM = 60, 300.0
THRESHOLDS = (0.03, 0.1, 0.17, 0.4)
WINDOWS = (5, 11, 25)
OUTER = "(theta2_ddot*cos(theta1 - theta2) + theta2_dot**2*sin(theta1 - theta2))"
INNER = "(theta1_ddot*cos(theta1 - theta2) - theta1_dot**2*sin(theta1 - theta2))"


def single(_, z):
    return [z[1], -14 * np.sin(z[0]) - 0.2 * z[1]]


def double(_, z):
    sine, cosine = np.sin(z[0] - z[1]), np.cos(z[0] - z[1])
    force = [-0.5 * sine * z[3] ** 2 - 9.8 * np.sin(z[0]), sine * z[2] ** 2 - 9.8 * np.sin(z[1])]
    return [*z[2:], *np.linalg.solve([[1, 0.5 * cosine], [cosine, 1]], force)]


# name: (rate, start, seconds, the true terms of each coordinate)
RIGS = {
    "single": (single, [1, 0], 10, {"theta": {"sin(theta)": -14, "theta_dot": -0.2}}),
    "double": (
        double,
        [2, 1, 0, 0],
        15,
        {"theta1": {OUTER: -0.5, "sin(theta1)": -9.8}, "theta2": {INNER: -1, "sin(theta2)": -9.8}},
    ),
}


def film(rig, noise, seed, seconds=None):
    """Times, and each marker's position as x + iy about the pivot."""
    rate, start, duration, _ = RIGS[rig]
    t = np.arange(0, seconds or duration, 1 / FPS)
    angles = solve_ivp(rate, t[[0, -1]], start, "DOP853", t, rtol=1e-10, atol=1e-12).y[: len(start) // 2]
    markers = ARM * np.cumsum(np.sin(angles) + 1j * np.cos(angles), axis=0)
    return t, markers + noise * np.random.default_rng(seed).normal(size=(*markers.shape, 2)) @ [1, 1j]


def table(t, markers):
    pairs = [{f"x{i}": 640 + z.real, f"y{i}": 100 + z.imag} for i, z in enumerate(markers, 1)]
    return pd.DataFrame({"t": t} | {name: column for pair in pairs for name, column in pair.items()})


def score(found, truth):
    """Whether the terms are exactly the true ones, and the true coefficients' worst relative error."""
    exact = {name: set(terms) for name, terms in found.items()} == {n: set(t) for n, t in truth.items()}
    errors = [
        abs(found.get(n, {}).get(term, 0) / k - 1) for n, terms in truth.items() for term, k in terms.items()
    ]
    return exact, max(errors)


def ours(t, markers, truth):
    start = time.process_time()
    model = vid2dae.discover(table(t, markers))
    found = {e.variable: {term.term: term.value for term in e.terms} for e in model.dynamics}
    return *score(found, truth), time.process_time() - start


def peer_library(names, q, v, a):
    """For each coordinate, its candidate terms' values."""
    libraries = {}
    for i, name in enumerate(names):
        terms = {f"{name}_dot": v[i], f"sin({name})": np.sin(q[i]), f"cos({name})": np.cos(q[i])}
        terms |= {"quadratic": v[i] * abs(v[i])}
        if len(names) == 1:
            terms |= {name: q[i]}
        else:
            bend, j = q[i] - q[1 - i], 1 - i
            terms |= {(OUTER, INNER)[i]: a[j] * np.cos(bend) + v[j] ** 2 * np.sin(bend)}
            terms |= {"spring": np.sin(bend), "damper": v[j]}
        libraries[name] = terms
    return libraries


def peer(t, markers, truth, weak):
    """PySINDy's best result over all windows and thresholds, and the time of one such fit."""
    import pysindy as ps

    links = np.diff(markers, axis=0, prepend=0)
    q, results = np.unwrap(np.arctan2(links.real, links.imag)), []
    for window, threshold in product(WINDOWS, THRESHOLDS):
        start, found = time.process_time(), {}
        slope = ps.SmoothedFiniteDifference(smoother_kws={"window_length": window, "polyorder": 4})
        v = slope(q.T, t).T
        for name, terms in peer_library(list(truth), q, v, slope(v.T, t).T).items():
            library = ps.IdentityLibrary()
            if weak:
                np.random.seed(0)  # noqa: NPY002 - PySINDy places its windows with the global generator
                library = ps.WeakPDELibrary(library, spatiotemporal_grid=t, K=150, H_xt=0.5)
            model = ps.SINDy(ps.STLSQ(threshold, alpha=0 if weak else 0.05), library, slope)
            speed, *others = terms.values()
            model.fit(speed[:, None], t=t, u=np.column_stack(others))
            found[name] = {term: k for term, k in zip(terms, model.coefficients()[0], strict=True) if k}
        results.append((*score(found, truth), time.process_time() - start))
    return min(results, key=lambda result: (not result[0], result[1]))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def peers(quick):
    draws = 1 if quick else 5
    row("Pendulum", "Noise (px)", "Method", f"Exact terms, of {draws}", "Median error", "CPU (s)")
    row(*["---"] * 6)
    methods = {
        "vid2dae": ours,
        "PySINDy": lambda *data: peer(*data, weak=False),
        "PySINDy, weak": lambda *data: peer(*data, weak=True),
    }
    for rig, noise in product(RIGS, [1] if quick else [0.3, 3, 10]):
        for name, method in methods.items():
            exact, error, seconds = np.array(
                [method(*film(rig, noise, s), RIGS[rig][3]) for s in range(draws)]
            ).T
            row(rig, noise, name, int(exact.sum()), f"{np.median(error):.3%}", f"{np.median(seconds):.2f}")


def speed(quick):
    """The whole command, best of three."""
    row("Track", "Rows", "Wall time (s)")
    row(*["---"] * 3)
    with tempfile.TemporaryDirectory() as folder:
        for rig, seconds in [("single", 10)] if quick else [("single", 10), ("single", 60), ("double", 180)]:
            path, times = Path(folder) / "track.csv", []
            table(*film(rig, 0.5, 0, seconds)).to_csv(path, index=False)
            for _ in range(3):
                start = time.perf_counter()
                subprocess.run(
                    [sys.executable, "-m", "vid2dae", "discover", path], check=True, capture_output=True
                )
                times.append(time.perf_counter() - start)
            row(f"{rig} pendulum, {seconds} s", seconds * FPS, f"{min(times):.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["peers", "speed"])
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    {"peers": peers, "speed": speed}[arguments.table](arguments.quick)
