"""`vid2dae.fit` beside SciPy's `least_squares` on `solve_ivp`: how often each is right, and its CPU time.

    python benchmarks/fitting.py [--draws N] [--seed N] [--only TEXT] [--no-scipy]

Each draw has new noise, and a first guess in which every parameter is off by a factor of up to 10 either
way. SciPy also runs from a guess within 2%, and vid2dae with no guess at all.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import vid2dae

# SciPy is stopped after this many evaluations of the rates, some seconds' worth, and counts as wrong.
MOST_EVALUATIONS = 400_000
NEAR = 1.02


@dataclass
class Problem:
    """`rates(t, states, *parameters)` is written apart from the `equations`, and makes the data."""

    equations: str
    rates: Callable
    true: dict[str, float]
    start: dict[str, float]
    t: np.ndarray
    measured: str = ""  # by default every state
    known: tuple[str, ...] = ()  # the states whose start is given
    noise: float = 0.03  # of each column's standard deviation
    columns: list[str] = field(init=False)

    def __post_init__(self):
        self.columns = self.measured.split() or list(self.start)

    def solution(self, parameters, start, rates=None, rtol=1e-10):
        sizes = np.where(np.abs(start) > 0, np.abs(start), 1e-3 * np.abs(start).max())
        span, options = self.t[[0, -1]], {"args": tuple(parameters), "rtol": rtol, "atol": rtol * sizes / 100}
        found = solve_ivp(rates or self.rates, span, start, "LSODA", self.t, **options)
        table = np.full((len(self.start), len(self.t)), np.nan)
        table[:, : len(found.t)] = found.y
        return table[[list(self.start).index(name) for name in self.columns]].T


def pinene(_, y, k1, k2, k3, k4, k5):
    ring = k4 * y[2] - k5 * y[4]
    return [-(k1 + k2) * y[0], k1 * y[0], k2 * y[0] - k3 * y[2] - ring, k3 * y[2], ring]


PROBLEMS = {
    "Michaelis-Menten": Problem(
        "S' = -Vmax*S/(Km + S)",
        lambda _, y, v, k: -v * y / (k + y),
        {"Vmax": 2e-7, "Km": 3e-5},
        {"S": 1e-4},
        np.linspace(0, 1200, 30),
        noise=0.01,
    ),
    "Hill decay": Problem(
        "x' = -V*x^n/(K^n + x^n)",
        lambda _, y, v, k, n: -v * abs(y) ** n / (k**n + abs(y) ** n),
        {"V": 30, "K": 200, "n": 2.5},
        {"x": 600},
        np.linspace(0, 50, 60),
        noise=0.005,
    ),
    "pinene": Problem(
        "a' = -(k1 + k2)*a; b' = k1*a; c' = k2*a - (k3 + k4)*c + k5*e; d' = k3*c; e' = k4*c - k5*e",
        pinene,
        {"k1": 5.9e-5, "k2": 3e-5, "k3": 2e-5, "k4": 2.7e-4, "k5": 4e-5},
        {"a": 100, "b": 0, "c": 0, "d": 0, "e": 0},
        np.array([0, 1230, 3060, 4920, 7800, 10680, 15030, 22620, 36420.0]),
    ),
    "Lotka-Volterra": Problem(
        "u' = a*u - b*u*w; w' = d*u*w - c*w",
        lambda _, y, a, b, d, c: [a * y[0] - b * y[0] * y[1], d * y[0] * y[1] - c * y[1]],
        {"a": 0.55, "b": 0.028, "d": 0.026, "c": 0.84},
        {"u": 30, "w": 4},
        np.linspace(0, 40, 60),
        noise=0.1,
    ),
    "pendulum": Problem(
        "q'' = -k*sin(q) - c*q'",
        lambda _, y, k, c: [y[1], -k * np.sin(y[0]) - c * y[1]],
        {"k": 12, "c": 0.15},
        {"q": 1.2, "q'": 0},
        np.arange(600) / 30,
        "q",
    ),
    "driven Duffing": Problem(
        "q'' = -k*q - b*q^3 - c*q' + F*cos(w*t)",
        lambda t, y, k, b, c, f, w: [y[1], -k * y[0] - b * y[0] ** 3 - c * y[1] + f * np.cos(w * t)],
        {"k": 1, "b": 0.5, "c": 0.2, "F": 0.8, "w": 2.1},
        {"q": 1.5, "q'": 0},
        np.linspace(0, 40, 400),
        "q",
    ),
    "Robertson (stiff)": Problem(
        "a' = -p*a + r*b*c; b' = p*a - r*b*c - q*b^2; c' = q*b^2",
        lambda _, y, p, r, q: (
            np.array([[-1, 1, 0], [1, -1, -1], [0, 0, 1]]) @ [p * y[0], r * y[1] * y[2], q * y[1] ** 2]
        ),
        {"p": 0.04, "r": 1e4, "q": 3e7},
        {"a": 0.996, "b": 3.58e-5, "c": 0.004},
        np.geomspace(0.1, 1e3, 40),
        noise=0.01,
    ),
    "Lorenz (chaotic)": Problem(
        "x' = s*(y - x); y' = x*(r - z) - y; z' = x*y - b*z",
        lambda _, y, s, r, b: [s * (y[1] - y[0]), y[0] * (r - y[2]) - y[1], y[0] * y[1] - b * y[2]],
        {"s": 10, "r": 28, "b": 8 / 3},
        {"x": -8, "y": 7, "z": 27},
        np.arange(1000) / 50,
    ),
    "SIR, S unmeasured": Problem(
        "S' = -beta*S*I; I' = beta*S*I - gamma*I",
        lambda _, y, b, g: [-b * y[0] * y[1], b * y[0] * y[1] - g * y[1]],
        {"beta": 0.0023, "gamma": 0.45},
        {"S": 760, "I": 3},
        np.arange(15.0),
        "I",
        ("S",),
    ),
    "oral dose, gut unmeasured": Problem(
        "gut' = -ka*gut; c' = ka*gut - ke*c",
        lambda _, y, ka, ke: [-ka * y[0], ka * y[0] - ke * y[1]],
        {"ka": 1.5, "ke": 0.08},
        {"gut": 10, "c": 0},
        np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24]),
        "c",
        ("gut",),
    ),
    "FitzHugh-Nagumo, R unmeasured": Problem(
        "V' = c*(V - V^3/3 + R); R' = -(V - a + b*R)/c",
        lambda _, y, c, a, b: [c * (y[0] - y[0] ** 3 / 3 + y[1]), -(y[0] - a + b * y[1]) / c],
        {"c": 3, "a": 0.2, "b": 0.2},
        {"V": -1, "R": 1},
        np.linspace(0, 20, 200),
        "V",
    ),
    "van der Pol, 100,000 rows": Problem(
        "q'' = m*(1 - q^2)*q' - k*q",
        lambda _, y, m, k: [y[1], m * (1 - y[0] ** 2) * y[1] - k * y[0]],
        {"m": 1.5, "k": 2},
        {"q": 0.5, "q'": 0},
        np.linspace(0, 60, 100_000),
        "q",
    ),
}


def by_scipy(problem, table, guess):
    """Single shooting, as well as it is usually done: scaled columns, and parameters by their logarithms."""
    data, count, calls = table[problem.columns].to_numpy(), len(guess), iter(range(MOST_EVALUATIONS))
    start = np.array(
        [table[name].iloc[0] if name in table else value for name, value in problem.start.items()]
    )
    free = [i for i, name in enumerate(problem.start) if name not in problem.known]
    sizes = np.array([table[name].std() if name in table else 1.0 for name in problem.start])[free]

    def counted(*arguments):
        next(calls)
        return problem.rates(*arguments)

    def misses(x):
        begin = start.astype(float)
        begin[free] += (x[count:] - 1) * sizes
        path = problem.solution(list(guess.values()) * np.exp(x[:count] - 1), begin, counted, rtol=1e-8)
        return np.nan_to_num((path - data) / data.std(axis=0), nan=1e3).clip(-1e3, 1e3).ravel()

    try:
        found = least_squares(misses, np.ones(count + len(free)), diff_step=1e-5, ftol=1e-5)
    except (StopIteration, ValueError):
        return np.full(count, np.nan), False
    return list(guess.values()) * np.exp(found.x[:count] - 1), False


def by_vid2dae(problem, table, guess):
    initial = {name: problem.start[name] for name in problem.known}
    model = vid2dae.fit(table, problem.equations, guess=guess, initial=initial)
    values = {each.name: each.value for each in model.parameters}
    return np.array([values.get(name, np.nan) for name in problem.true]), model.status == "ok"


def tolerances(problem, clean):
    """Five standard errors of each parameter, as the Cramér-Rao bound gives them; and at least 2%."""
    point = np.array([*problem.true.values(), *problem.start.values()], float)
    count, names = len(problem.true), [*problem.true, *problem.start]
    columns = []
    for i in (i for i, name in enumerate(names) if i < count or name not in problem.known):
        moved = point.copy()
        moved[i] += (step := 1e-6 * (point[i] or np.abs(point[count:]).max()))
        change = (problem.solution(moved[:count], moved[count:]) - clean) / clean.std(axis=0)
        columns.append(change.ravel() / problem.noise)
        columns[-1] *= (point[i] if i < count else step * 1e6) / step
    errors = np.sqrt(np.diag(np.linalg.pinv(np.array(columns) @ np.array(columns).T)))[:count]
    return np.maximum(5 * errors, 0.02)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="")
    parser.add_argument("--no-scipy", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    ways = {
        "SciPy, near guess": (by_scipy, NEAR),
        "SciPy, far guess": (by_scipy, 10),
        "vid2dae, far guess": (by_vid2dae, 10),
        "vid2dae, no guess": (by_vid2dae, None),
    }
    ways = {name: way for name, way in ways.items() if not (args.no_scipy and way[0] is by_scipy)}
    print(f"| Problem | {' | '.join(ways)} | Wrong and `ok` |\n|---|{'--:|' * (len(ways) + 1)}")
    for name, problem in ((name, problem) for name, problem in PROBLEMS.items() if args.only in name):
        true = np.array(list(problem.true.values()))
        clean = problem.solution(true, list(problem.start.values()))
        allowed, cells, misled = tolerances(problem, clean), [], 0
        for method, factor in ways.values():
            right, seconds = 0, []
            is_brief = factor == NEAR or len(problem.t) > 10_000  # these are there for their times
            for draw in range(min(args.draws, 3) if is_brief else args.draws):
                rng = np.random.default_rng([args.seed, draw])
                noisy = clean + problem.noise * clean.std(axis=0) * rng.normal(size=clean.shape)
                table = pd.DataFrame({"t": problem.t, **dict(zip(problem.columns, noisy.T, strict=True))})
                off = (factor or 1) ** rng.uniform(-1, 1, len(true))
                guess = dict(zip(problem.true, true * off, strict=True)) if factor else {}
                before = time.process_time()
                found, is_ok = method(problem, table, guess)
                seconds.append(time.process_time() - before)
                right += (is_right := bool(np.all(np.abs(found / true - 1) < allowed)))
                misled += is_ok and not is_right
            cells.append(f"{right}/{len(seconds)} in {np.median(seconds):.2f} s")
        print(f"| {name} | {' | '.join(cells)} | {misled} |", flush=True)


if __name__ == "__main__":
    main()
