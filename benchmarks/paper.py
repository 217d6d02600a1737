"""The SODAs paper's main results, by its method and by the default, as one table and one figure.

python benchmarks/paper.py [--quick] [--seed N] [--figure paper.png]
"""

import argparse
import warnings
from unittest.mock import patch

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from reactions import COUNTS, header, is_true, relations, row
from scipy.integrate import solve_ivp

from vid2dae import AlgebraicFinder, Vid2daeWarning, discover
from vid2dae.sodas.paper import PaperSearch
from vid2dae.systems.grid import ieee
from vid2dae.systems.reactions import example

COLOURS = {"paper": "tab:orange", "auto": "tab:blue"}
NAMES = {"paper": "paper's method", "auto": "default"}
NOISES = (0.05, 0.1, 0.15)
# The authors' successes in 10 draws at each noise, from the result tables in
# github.com/mjayadharan/DAE-FINDER_dev. They publish no such counts for CRN1.
PUBLISHED = {
    ("crn2", 45): (6, 0, 0),
    ("crn2", 400): (10, 7, 4),
    ("crn3", 45): (7, 4, 1),
    ("crn3", 400): (10, 9, 6),
}


def recovers(name, table, clean, method):
    """Whether the paper's count of relations are all true, and whether each was its stage's first choice."""
    rankings, ranking = [], PaperSearch.ranking

    def watched(*arguments):
        rankings.append([])
        for relation in ranking(*arguments):
            rankings[-1].append(relation.leading.degree == 1)
            yield relation

    count = COUNTS[name][1]
    # The authors choose by hand that the free enzymes leave the library. The default is told nothing.
    free = [column for column in table if column.startswith("E") and method == "paper"]
    with patch.object(PaperSearch, "ranking", watched):
        found = relations(table, n_constraints=count, method=method, algebraic=free)
    is_right = len(found) == count and all(is_true(relation, clean) for relation in found)
    return is_right, is_right and all(linear.count(linear[-1]) == 1 for linear in rankings if linear)


def reactions(axes, seeds, sizes):
    for ax, name in zip(axes, COUNTS, strict=True):
        for points, style in zip(sizes, ("--", "-"), strict=False):
            clean, counts = example(name, points=points), {method: [] for method in NAMES}
            published = PUBLISHED.get((name, points))
            for k, noise in enumerate(NOISES):
                tables = [example(name, points=points, noise=noise, seed=seed) for seed in seeds]
                for method, listed in counts.items():
                    listed.append(np.sum([recovers(name, table, clean, method) for table in tables], axis=0))
                (right, outright), (ours, _) = counts["paper"][-1], counts["auto"][-1]
                row(
                    f"{name.upper()}, {points} points a run, {noise:.0%} noise: draws right",
                    f"{published[k]} of 10" if published else "",
                    f"{right} of {len(seeds)} ({outright} outright)",
                    f"{ours} of {len(seeds)}",
                )
            percent = 100 * np.array(NOISES)
            for method, listed in counts.items():
                share = 100 * np.array(listed)[:, 0] / len(seeds)
                mark = {"marker": "o" if method == "paper" else ".", "color": COLOURS[method]}
                ax.plot(percent, share, style, label=f"{NAMES[method]}, {points} points", **mark)
            if published:
                label = f"published, {points} points"
                ax.plot(percent, 10 * np.array(published), f"s{style}", color="grey", label=label)
        title = f"{name.upper()}: {COUNTS[name][1]} relations"
        ax.set(title=title, xlabel="noise (%)", ylabel="draws right (%)", ylim=(-5, 105), xticks=percent)
    axes[0].legend(*axes[-1].get_legend_handles_labels(), loc="lower left", fontsize="small")


def spectra(ax, seed):
    """The paper's Figure 2: each true relation takes small singular values out of CRN1's library."""
    cases = [(2, 0.0, "two steps, then no null space"), (4, 0.15, "falls for two steps")]
    for degree, noise, published in cases:
        table = example("crn1", points=400, noise=noise, seed=seed)
        steps = {m: AlgebraicFinder(degree=degree, method=m).fit(table).refinements_ for m in NAMES}
        figure, shown = ("condition", "{:.1e}") if noise else ("nullity", "{}")
        row(
            f"CRN1, degree {degree}, {noise:.0%} noise: {figure} at each step",
            published,
            *(", ".join(shown.format(getattr(step, figure)) for step in steps[m]) for m in NAMES),
        )
    for method, listed in steps.items():
        for k, step in enumerate(listed):
            label = f"{NAMES[method]}, after {k}"
            style = {"color": COLOURS[method], "alpha": (k + 1) / len(listed), "label": label}
            ax.semilogy(step.singular_values, "-" if method == "auto" else ":", **style)
    ax.set(title="CRN1, degree 4, 15% noise", xlabel="index", ylabel="singular value")
    ax.legend(fontsize="small")


def grid(ax, buses, seed):
    """Power balances that name exactly a node's neighbours, at the authors' "20 dB" and at ours."""
    network, rng = ieee(buses), np.random.default_rng(seed)
    true = {frozenset((network.nodes[i], network.nodes[j])) for i, j in network.ends}
    clean = network.simulate(kicks=20, seed=seed)
    states = clean.drop(columns=["run", "t"], errors="ignore")
    errors = rng.normal(size=states.shape)
    cases = [
        ("0.01% of each value", 1e-4 * states.abs(), "40 to 44 of 49 after 100 kicks" if buses == 39 else ""),
        ("10% of each spread", 0.1 * states.std().to_numpy(), ""),
    ]
    counts = {method: [] for method in NAMES}
    for label, noise, published in cases:
        for method, listed in counts.items():
            model = discover(clean.assign(**(states + noise * errors)), system="grid", method=method)
            wrong = true ^ {frozenset(line.nodes) for line in model.lines}
            listed.append(len(network.nodes) - len(frozenset().union(*wrong)))
        cells = (f"{listed[-1]} of {len(network.nodes)}" for listed in counts.values())
        row(f"IEEE-{buses}, 20 weak kicks, noise {label}: balances right", published, *cells)
    bars(ax, [label for label, *_ in cases], counts)
    ax.set(title=f"IEEE-{buses}, 20 weak kicks", xlabel="noise", ylabel="balances right")


def filmed(rate, start, seconds, seed):
    """Pixels of a chain of 300-pixel arms at 60 frames a second, with half a pixel of noise."""
    t = np.arange(0, seconds, 1 / 60)
    angles = solve_ivp(rate, t[[0, -1]], start, "DOP853", t, rtol=1e-10, atol=1e-12).y[: len(start) // 2]
    table = pd.DataFrame({"t": t})
    for k, marker in enumerate(300 * np.cumsum(np.sin(angles) + 1j * np.cos(angles), axis=0), 1):
        table[f"x{k}"], table[f"y{k}"] = 640 + marker.real, 100 + marker.imag
    table.iloc[:, 1:] += 0.5 * np.random.default_rng(seed).normal(size=(len(t), len(start)))
    return table


def damped(_, z):
    return [z[1], -9.8 * np.sin(z[0]) - 0.5 * z[1]]


def double(_, z):
    sine, cosine = np.sin(z[0] - z[1]), np.cos(z[0] - z[1])
    force = [-0.5 * sine * z[3] ** 2 - 9.8 * np.sin(z[0]), sine * z[2] ** 2 - 9.8 * np.sin(z[1])]
    return [*z[2:], *np.linalg.solve([[1, 0.5 * cosine], [cosine, 1]], force)]


def pendulums(ax, seed):
    rigs = [
        ("Damped", filmed(damped, [1.2, 0], 10, seed), "9.731 and 0.473, from video", [9.8, 0.5]),
        ("Double", filmed(double, [2, 1, 0, 0], 15, seed), "2 constraints, no dynamics", [9.8, 9.8, 1, 0.5]),
    ]
    misses = {method: [] for method in NAMES}
    for name, table, published, true in rigs:
        cells = []
        for method, listed in misses.items():
            model = discover(table, method=method)
            found = sorted((abs(term.value) for e in model.dynamics for term in e.terms), reverse=True)
            is_alike = len(found) == len(true)
            listed.append(100 * np.abs(np.divide(found, true) - 1).max() if is_alike else np.nan)
            weights = ", ".join(f"{x:.4f}" for x in found) if is_alike else f"{len(found)} terms"
            cells.append(f"`{model.status}`; constraints: {len(model.constraints)}; {weights}")
        row(f"{name} pendulum: coefficients {', '.join(map(str, true))}", published, *cells)
    bars(ax, [name for name, *_ in rigs], misses)
    ax.set(title="Pendulums (no bar: other terms)", ylabel="worst coefficient error (%)")


def bars(ax, labels, heights):
    for shift, (method, listed) in zip((-0.2, 0.2), heights.items(), strict=True):
        ax.bar(np.arange(len(labels)) + shift, listed, 0.4, color=COLOURS[method], label=NAMES[method])
    ax.set_xticks(range(len(labels)), labels)
    ax.margins(y=0.25)
    ax.legend(fontsize="small", ncols=2, loc="upper center")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one draw of 45 points, and IEEE-9")
    parser.add_argument("--seed", type=int, default=100, help="of the first draw")
    parser.add_argument("--figure", default="paper.png")
    args = parser.parse_args()
    warnings.simplefilter("ignore", Vid2daeWarning)  # the table shows what they warn of
    figure = Figure(figsize=(13, 7.5), layout="constrained")
    above, below = figure.subplots(2, 3)
    header("Result", "Published", "Paper's method", "Default")
    reactions(
        above, range(args.seed, args.seed + (1 if args.quick else 10)), [45] if args.quick else [45, 400]
    )
    spectra(below[0], args.seed)
    grid(below[1], 9 if args.quick else 39, args.seed)
    pendulums(below[2], args.seed)
    figure.savefig(args.figure, dpi=90)
