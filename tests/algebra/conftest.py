import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.special import lambertw


def noisy(table, level, seed=0):
    states = [name for name in table if name not in ("run", "t")]
    noise = np.random.default_rng(seed).normal(size=table[states].shape)
    return table.assign(**(table[states] + level * table[states].std().to_numpy() * noise))


@pytest.fixture
def enzyme():
    """Michaelis-Menten kinetics with kcat = 5 and Km = 5.5, from Schnell and Mendoza's closed form."""

    def make(points=60, noise=0.0, seed=0, starts=(10, 12.5, 15, 17.5, 20), totals=None):
        t, runs = np.linspace(0, 4, points), []
        for run, (start, total) in enumerate(zip(starts, totals or [2] * len(starts), strict=True)):
            a = 5.5 * lambertw(start / 5.5 * np.exp((start - 5 * total * t) / 5.5)).real
            bound = total * a / (a + 5.5)
            runs.append(
                pd.DataFrame({"run": run, "t": t, "A": a, "B": start - a, "E": total - bound, "AE": bound})
            )
        return noisy(pd.concat(runs, ignore_index=True), noise, seed)

    return make


@pytest.fixture
def flow():
    """Samples of y' = rate(*y) from each start."""

    def make(rate, names, starts, duration, points, noise=0.0):
        t, runs = np.linspace(0, duration, points), []
        for run, start in enumerate(starts):
            y = solve_ivp(lambda _, z: rate(*z), (0, duration), start, "LSODA", t, rtol=1e-10, atol=1e-12).y
            runs.append(pd.DataFrame({"run": run, "t": t, **dict(zip(names, y, strict=True))}))
        return noisy(pd.concat(runs, ignore_index=True), noise)

    return make
