"""Reproduce the papers: print the tables of docs/papers.md, and draw its figures.

Usage: python -m scripts.papers [table1] [iterates] [table2] [draws] [bounds]
"""

import sys

import numpy as np
import torch

import torchfvi as fvi
from scripts.reproductions import experiments
from scripts.reproductions.drawing import figure, print_table


def table1(seeds: int = 12) -> None:
    ours = {name: experiments.distances(a, seeds) for name, a in experiments.AVERAGERS.items()}
    polynomials = {
        f"Degree {degree}, {'extrapolated' if beyond else 'clamped'}": experiments.distances(
            fvi.Chebyshev(degree, 150, extrapolate=beyond), 1
        )
        for degree, beyond in ((9, True), (10, True), (9, False))
    }
    rows, polynomial_rows = [], []
    for i, k in enumerate(experiments.ITERATES):
        pairs = [(ours[name][k - 1], printed[i]) for name, printed in experiments.TABLE_1.items()]
        rows.append([k, *(f"{p:.3f} / {d:.3f} ({d / p - 1:+.1%})" for d, p in pairs)])
        found = [experiments.CHEBYSHEV[i], *(d[k - 1] for d in polynomials.values())]
        polynomial_rows.append([k, *(f"{d:.4g}" for d in found)])
    print_table(["Iterate", *ours], rows)
    print_table(["Iterate", "Printed", *polynomials], polynomial_rows)
    with figure("papers_distances", 2) as (left, right):
        for name, found in ours.items():
            (line,) = left.semilogy(range(1, 41), found, label=name)
            left.plot(experiments.ITERATES, experiments.TABLE_1[name], ".", c=line.get_color())
        for name, found in polynomials.items():
            right.semilogy(range(1, 41), found, label=name)
        right.plot(experiments.ITERATES, experiments.CHEBYSHEV, "k.", label="Printed")
        left.set(title="Averagers (dots: printed)", xlabel="iterate", ylabel="distance")
        right.set(title="Chebyshev", xlabel="iterate")


def iterates() -> None:
    y = torch.linspace(0.01, 1, 200, dtype=torch.float64)
    with figure("papers_iterates", 2) as panels:
        for axes, name in zip(panels, ("Linear", "h = 0.25"), strict=True):
            for k in (1, 5, 10, 20, 40, 100):
                solution = experiments.growth_iterate(experiments.AVERAGERS[name], k)
                axes.plot(y, solution.value(y[:, None]), lw=1, label=f"iterate {k}")
            axes.plot(y, solution.model.exact_value(y), "k--", label="true value")
            axes.set(title=name, xlabel="output y", ylabel="value", xlim=(0, 1.4))


def table2() -> None:
    rows = []
    for beta, printed in experiments.TABLE_2.items():
        ours = experiments.moments(beta)
        for i, moment in enumerate(("Var(w)", "Cov(w, y)")):
            cells = [
                (f"{exact[i]:.8f}", f"{fitted[i]:.8f}", f"{fitted[i] / exact[i] - 1:+.4%}")
                for exact, fitted in (printed, ours)
            ]
            rows.append([beta, moment, *cells[0], *cells[1]])
    header = ["Printed, exact", "Printed, fitted", "Gap", "Ours, exact", "Ours, fitted", "Gap"]
    print_table(["β", "Moment", *header], rows)


def draws(seeds: int = 30) -> None:
    counts, rows = (16, 64, 256, 1024), []
    with figure("papers_draws") as axes:
        for kind in (fvi.MonteCarlo, fvi.Sobol):
            errors = experiments.sampling_errors(kind, counts, seeds)
            slope = f"{experiments.slope(counts, errors):.2f}"
            rows.append([f"`{kind.__name__}`", *(f"{error:.2g}" for error in errors), slope])
            axes.loglog(counts, errors, "o-", label=f"{kind.__name__}, slope {slope}")
        axes.loglog(counts, 8 / np.sqrt(counts), "k:", label="slope −1/2")
        axes.set(xlabel="draws", ylabel="largest error of the value")
    print_table(["Draws", *(f"{count:,}" for count in counts), "Slope"], rows)


def bounds() -> None:
    rows = []
    for points in (10, 40, 160):
        case = experiments.GrowthBounds(points)
        rows.append(
            [points, *(f"{float(f'{number:.2g}'):g}" for number in (case.loss(), *case.bounds()))]
        )
    print_table(["Nodes", "True loss", "First bound", "Second bound"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (table1, iterates, table2, draws, bounds)}
    if not parts.keys() >= set(sys.argv[1:]):
        sys.exit(__doc__)
    for name in sys.argv[1:] or parts:
        parts[name]()
