"""Putting the DataFrames of a finite problem in the order of its states and actions.

The rewards' rows name the states, and their columns the actions. Whole numbers from 0 name the
state or action of that number, and other labels count in the order in which they stand.
"""

import itertools
import math
from typing import Any

import numpy as np

from torchfvi.errors import ModelError
from torchfvi.model.labels import as_frame, counted, is_pandas, labels_of, order_of, taken

_ROWS, _COLUMNS = (f"the {side} of Tabular's transitions" for side in ("rows", "columns"))


def by_labels(rewards: Any, transitions: Any) -> tuple[Any, Any]:
    """The rewards [S, A], and the transitions, with no labels left to read."""
    rewards, transitions = as_frame(rewards, math.nan), as_frame(transitions)
    if isinstance(transitions, list | tuple):
        transitions = [as_frame(block) for block in transitions]
    blocks = transitions if isinstance(transitions, list) else [transitions]
    if not any(map(is_pandas, [rewards, *blocks])) or np.ndim(rewards) != 2:
        return rewards, transitions
    named = [labels_of(rewards, axis) or _level(transitions, axis) for axis in (0, 1)]
    states, actions = (
        counted(names if names and len(names) == size else None, size)
        for names, size in zip(named, np.shape(rewards), strict=True)
    )
    for axis, names in enumerate([states, actions] if is_pandas(rewards) else []):
        labels = labels_of(rewards, axis)
        if labels is not None and labels != names:
            rewards = rewards.take(order_of("Tabular's rewards", labels, names), axis=axis)
    if isinstance(transitions, list):
        return rewards, [_of_one_state(block, states, actions) for block in transitions]
    order = None
    if _level(transitions, 0):
        namings = [list(itertools.product(states, actions))]
        if not {*states} & {*actions}:
            namings.append([(action, state) for state, action in namings[0]])
        order = order_of(_ROWS, labels_of(transitions), *namings)
    return rewards, taken(by_next_state(transitions, states), order)


def by_next_state(table: Any, states: list[Any] | None = None) -> Any:
    """A table with its columns in the order of the `states`, which by default count from 0."""
    labels = labels_of(table, 1)
    if labels is None:
        return table
    states = states or counted(labels, len(labels))
    return taken(table, order_of(_COLUMNS, labels, states), 1)


def _level(table: Any, level: int) -> list[Any] | None:
    """The distinct states, or actions, of rows that are labelled with pairs."""
    is_paired = is_pandas(table) and table.index.nlevels == 2
    return table.index.unique(level).tolist() if is_paired else None


def _of_one_state(block: Any, states: list[Any], actions: list[Any]) -> Any:
    rows = labels_of(block) if np.ndim(block) == 2 else None
    if rows is not None and {*rows} == {*block.columns} != {*actions}:
        raise ModelError(
            "Tabular's transitions list a table [A, S] for each state, but these rows are labelled "
            "with states. Transpose [A, S, S] by np.swapaxes(P, 0, 1)."
        )
    return taken(by_next_state(block, states), order_of(_ROWS, rows, actions))
