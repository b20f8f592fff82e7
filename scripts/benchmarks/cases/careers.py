"""Keane and Wolpin's model, beside a Numba loop over the states that can be reached.

Both sides have 256 draws. Errors are relative, of the mean value at the start, against 8,192.
"""

from collections.abc import Iterator

import numpy as np
from measure import Comparison, measure
from numba import njit, prange
from scipy import stats

import torchfvi as fvi
from torchfvi_envs.economics import OccupationalChoice

YEARS = 40


@njit(parallel=True, fastmath=True)
def mean_value(luck: np.ndarray) -> float:
    """From the shocks [4, draws]. Those in school and out of it share the best of the rest."""
    by_a, by_b = np.exp(0.2 * luck[0]), np.exp(0.25 * luck[1])
    school, home = 1500 * luck[2], 17750 + 1500 * luck[3]
    values = np.zeros((2, 2, 12, YEARS + 1, YEARS + 1))
    for t in range(YEARS - 1, -1, -1):
        now, then = values[t % 2], values[1 - t % 2]
        for turn in prange(t + 1):
            a = turn // 2 if turn % 2 else t - turn // 2  # Long and short rows take turns.
            for s in range(min(t - a, 10) + 1):
                for b in range(t - a - s + 1):
                    wage_a = np.exp(9.59 + 0.038 * s + (0.033 - 0.0005 * a) * a)
                    wage_b = np.exp(
                        9.18 + 0.07 * s + (0.022 - 0.0005 * a) * a + (0.067 - 0.001 * b) * b
                    )
                    after_a, after_b = then[0, s, a + 1, b], then[0, s, a, b + 1]
                    after_school = then[1, s + 1, a, b] if s < 10 else -1e30
                    after_home, out, enrolled = then[0, s, a, b], 0.0, 0.0
                    for k in range(len(home)):
                        jobs = max(wage_a * by_a[k] + after_a, wage_b * by_b[k] + after_b)
                        rest, study = max(jobs, home[k] + after_home), school[k] + after_school
                        out += max(rest, study - 4000)
                        enrolled += max(rest, study)
                    now[0, s, a, b] = 0.95 * out / len(home)
                    now[1, s, a, b] = 0.95 * enrolled / len(home)
    return values[0, 1, 0, 0, 0] / 0.95


def normal_draws(count: int) -> np.ndarray:
    return stats.norm.ppf(stats.qmc.Sobol(4, seed=0).random(count))


def comparisons() -> Iterator[Comparison]:
    few, many = normal_draws(256).T.copy(), normal_draws(8192)
    ours = measure(lambda: fvi.solve(OccupationalChoice(YEARS)))
    theirs, truth = measure(lambda: mean_value(few)), mean_value(many.T.copy())
    start = {"experience": [0, 0], "schooling": 10, "enrolled": 1, "luck": many}
    errors = (
        abs(own / truth - 1) for own in (ours.result.value(start).mean().item(), theirs.result)
    )
    name, peer = "Keane and Wolpin, 256 draws", "Its reachable states in Numba"
    yield Comparison(name, peer, ours, theirs, (next(errors), next(errors)), 3e-3)
