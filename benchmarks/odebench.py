"""Textbook systems in the manner of ODEBench, beside PySINDy at its defaults and tuned knowing the answer.

python benchmarks/odebench.py [--noise 0.01] [--seed 0] [--only TEXT]
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from itertools import product

import numpy as np
import pandas as pd
import sympy
from scipy.integrate import solve_ivp

import vid2dae

# The rates of u, v and w, two starts, and the length of each run.
SYSTEMS = {
    "Newton's cooling": (["0.4*20 - 0.4*u"], [[90], [5]], 8),
    "logistic growth": (["0.8*u - 0.016*u**2"], [[2], [80]], 9),
    "Gompertz growth": (["0.4*u*log(20/u)"], [[0.5], [45]], 10),
    "Torricelli's tank": (["-0.6*sqrt(u)"], [[16], [9]], 9),
    "Michaelis-Menten": (["-2*u/(3 + u)"], [[15], [4]], 12),
    "Hill elimination": (["-2*u**3/(27 + u**3)"], [[12], [5]], 10),
    "Adler's phase": (["1.3 - sin(u)"], [[0], [2]], 10),
    "damped spring": (["v", "-4*u - 0.3*v"], [[1, 0], [0, -1]], 10),
    "damped pendulum": (["v", "-5*sin(u) - 0.25*v"], [[2.8, 0], [0.5, 1]], 10),
    "Duffing": (["v", "-u - 0.8*u**3 - 0.15*v"], [[2, 0], [0.3, 1]], 12),
    "van der Pol": (["v", "1.5*v - u - 1.5*u**2*v"], [[0.2, 0], [2.5, 1]], 14),
    "FitzHugh-Nagumo": (["u - u**3/3 - v + 0.5", "0.08*u + 0.056 - 0.064*v"], [[-1, 1], [2, -0.5]], 60),
    "Hopf normal form": (
        ["0.5*u - 2*v - u**3 - u*v**2", "2*u + 0.5*v - u**2*v - v**3"],
        [[0.05, 0], [1.5, 1]],
        8,
    ),
    "Lotka-Volterra": (["1.1*u - 0.4*u*v", "0.1*u*v - 0.4*v"], [[10, 2], [4, 5]], 25),
    "Rosenzweig-MacArthur": (
        ["u - u**2/3 - u*v/(1 + u)", "0.8*u*v/(1 + u) - 0.3*v"],
        [[2.5, 0.3], [0.5, 2]],
        40,
    ),
    "chemostat": (["u*v/(2 + v) - 0.3*u", "3 - 0.3*v - 2*u*v/(2 + v)"], [[0.2, 10], [6, 3]], 15),
    "toggle switch": (["4/(1 + v**2) - u", "3/(1 + u**2) - v"], [[0.2, 4], [4, 3]], 6),
    "Brusselator": (["1 - 4*u + u**2*v", "3*u - u**2*v"], [[1, 1], [3, 2]], 15),
    "SIR": (["-0.6*u*v", "0.6*u*v - 0.15*v", "0.15*v"], [[0.97, 0.03, 0], [0.6, 0.2, 0.1]], 35),
    "Lorenz": (["10*v - 10*u", "28*u - v - u*w", "u*v - 8*w/3"], [[-8, 7, 27], [1, 1, 10]], 4),
}
POINTS = 150
# A term is the true one if it differs from it by less than this share, over the box that the data span.
WITHIN = 0.1
THRESHOLDS, DEGREES = (0.01, 0.03, 0.1, 0.3, 1), (1, 2, 3)

Equations = list[list[sympy.Expr]]


def measured(
    rates: list[str], starts: list[list[float]], duration: float, noise: float, seed: int
) -> pd.DataFrame:
    """Noise is a share of each column's standard deviation in its run."""
    names, t, rng = list("uvw"[: len(rates)]), np.linspace(0, duration, POINTS), np.random.default_rng(seed)
    rate, runs = sympy.lambdify([sympy.Dummy(), sympy.symbols(names)], sympy.sympify(rates)), []
    for run, start in enumerate(starts):
        y = solve_ivp(rate, (0, duration), start, "LSODA", t, rtol=1e-10, atol=1e-12).y.T
        y = y + noise * y.std(axis=0) * rng.normal(size=y.shape)
        runs.append(pd.DataFrame(y, columns=names).assign(run=run, t=t))
    return pd.concat(runs, ignore_index=True)


def is_right(found: Equations, rates: list[str], table: pd.DataFrame) -> bool:
    """Whether each equation has the true terms, and no others."""
    states = table.drop(columns=["run", "t"])
    box = np.random.default_rng(0).uniform(*states.quantile([0.02, 0.98]).to_numpy(), (300, len(rates))).T

    def values(term: sympy.Expr) -> np.ndarray:
        return sympy.lambdify(list(states), term)(*box) * np.ones(300)

    def matches(terms: list[sympy.Expr], rate: str) -> bool:
        ours, true = [values(term) for term in terms], map(values, sympy.Add.make_args(sympy.sympify(rate)))
        hits = [any(np.linalg.norm(x - y) < WITHIN * np.linalg.norm(y) for x in ours) for y in true]
        return all(hits) and len(hits) == len(ours)

    return len(found) == len(rates) and all(map(matches, found, rates))


def with_vid2dae(table: pd.DataFrame, right: Callable[[Equations], bool]) -> str:
    model = vid2dae.discover(table)
    found = [[term.value * sympy.sympify(term.term) for term in e.terms] for e in model.dynamics]
    return "declined" if model.status != "ok" else "right" if right(found) else "other terms"


def with_pysindy(table: pd.DataFrame, settings: list[tuple[float, int]]) -> Iterator[Equations]:
    """Sequentially thresholded least squares on smoothed differences."""
    import pysindy

    runs = [rows for _, rows in table.groupby("run")]
    names = [name for name in table if name not in ("run", "t")]
    for threshold, degree in settings:
        model = pysindy.SINDy(
            pysindy.STLSQ(threshold), pysindy.PolynomialLibrary(degree), pysindy.SmoothedFiniteDifference()
        ).fit(
            [rows[names].to_numpy() for rows in runs],
            [rows.t.to_numpy() for rows in runs],
            feature_names=names,
        )
        terms = [sympy.sympify(name.replace(" ", "*")) for name in model.get_feature_names()]
        yield [[k * term for k, term in zip(row, terms, strict=True) if k] for row in model.coefficients()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--noise", type=float, default=0.01)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="")
    args, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")
    for name, (rates, starts, duration) in SYSTEMS.items():
        if args.only in name:
            table = measured(rates, starts, duration, args.noise, args.seed)

            def right(found: Equations, rates: list[str] = rates, table: pd.DataFrame = table) -> bool:
                return is_right(found, rates, table)

            start = time.process_time()
            row = {
                "system": name,
                "vid2dae": with_vid2dae(table, right),
                "seconds": time.process_time() - start,
            }
            tries = {"PySINDy": [(0.1, 2)], "tuned": list(product(THRESHOLDS, DEGREES))}
            for column, settings in tries.items() if find_spec("pysindy") else ():
                row[column] = "right" if any(map(right, with_pysindy(table, settings))) else "other terms"
            rows.append(row)
    results = pd.DataFrame(rows).set_index("system")
    print(results.round(1).to_string())
    print("Right:", (results.drop(columns="seconds") == "right").sum().to_dict(), "of", len(results))


if __name__ == "__main__":
    main()
