"""Picking a few seeds that stand for many, from what each of them led to."""

import numpy as np

from torchfvi.rl.replay import Stepper, Trial

_TRIES = 64
_CANDIDATES = 128
"""How many seeds are tried for each one that is kept."""


def spread_seeds(
    stepper: Stepper, trial: Trial, all_over: tuple[np.ndarray, np.ndarray], draws: int
) -> dict[int, float]:
    """One seed if no step is random, and else `draws` of them, with the chance that each has.

    `all_over` holds states and actions that the trial may not have reached.
    """
    x, a = map(np.concatenate, zip((trial.states, trial.actions), all_over, strict=True))
    rows = np.r_[np.arange(len(x)).repeat(2), np.arange(len(trial.states), len(x)).repeat(_TRIES)]
    outcomes = stepper.outcomes(x[rows], a[rows], np.arange(len(rows)))
    outcomes = np.nan_to_num(outcomes, posinf=0, neginf=0)
    # How far each output is from the same row's first.
    surprise = np.abs(outcomes - outcomes[2 * rows])
    random_rows = np.unique(rows[surprise.any(1)])
    if not len(random_rows):
        return {0: 1.0}
    # An event may happen in a part of the box alone, so the rows where one did are probed too.
    extreme = rows[surprise.argmax(0)[surprise.any(0)][-4:]]
    seeds = np.arange(_CANDIDATES * draws)
    probes = np.union1d(random_rows[:: len(random_rows) // 4 + 1], extreme)
    repeated = (np.full(len(seeds), row) for row in probes)
    return representatives(
        np.hstack([stepper.outcomes(x[r], a[r], seeds) for r in repeated]), draws
    )


def with_seeds(count: int) -> str:
    return f", with {count} seeds for a random step" * (count > 1)


def error_of(count: int) -> str:
    """What an error estimate cannot see in a model with so many seeds."""
    cure = "which more draws in from_env would lower"
    return f"the error of letting {count} seeds stand for a random step, {cure}" * (count > 1)


def representatives(outcomes: np.ndarray, count: int) -> dict[int, float]:
    """`count` rows of `outcomes` [seeds, d], each with the share of all rows that it stands for.

    The rows are cut into groups. The first cuts halve the largest, which spreads the seeds over the
    quantiles. The others go where a group is most mixed, which gives a rare event its own.
    """
    outcomes = np.nan_to_num(outcomes, posinf=0, neginf=0)
    scores = (outcomes - outcomes.mean(0)) / (outcomes.std(0) + 1e-12)
    groups = [np.arange(len(scores))]
    while len(groups) < count:
        spreads = [len(rows) * scores[rows].var(0).sum() for rows in groups]
        by_size = 2 * len(groups) < count or max(spreads) < 1e-9
        rows = groups.pop(int(np.argmax([len(rows) for rows in groups] if by_size else spreads)))
        centred = scores[rows] - scores[rows].mean(0)
        along = centred @ np.linalg.svd(centred, full_matrices=False)[2][0]
        cut = len(rows) // 2 if by_size else int((along < 0).sum())
        groups += np.split(rows[np.argsort(along, kind="stable")], [cut])
    return dict(sorted((_middle(scores, rows), len(rows) / len(scores)) for rows in groups))


def _middle(scores: np.ndarray, rows: np.ndarray) -> int:
    return int(rows[((scores[rows] - scores[rows].mean(0)) ** 2).sum(1).argmin()])
