"""Picking a few seeds that stand for many, from what each of them led to."""

import numpy as np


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
