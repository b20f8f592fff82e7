"""Tidy pandas tables."""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchfvi.extras import require
from torchfvi.model.queries import parse_query
from torchfvi.model.tensors import Named
from torchfvi.model.variables import Discrete
from torchfvi.solvers.record import Record

Coded = Mapping[str, Discrete]


def frame(
    before: Named, variables: Named, after: Named, coded: Coded, coded_after: Coded | None = None
) -> Any:
    """A DataFrame of batches [B], with a column for each entry of a vector.

    The model's `variables` keep their names. Any other that has one of those gains an underscore.
    Values that are `coded` are shown by name, and a chain's levels beside its position.
    """
    pandas, columns = require("pandas", "tables", "to_frame"), {}
    for batch, declared in ((before, {}), (variables, coded), (after, coded_after or {})):
        for name, tensor in batch.items():
            label, variable = name, declared.get(name)
            while batch is not variables and (label in variables or label in columns):
                label += "_"
            for key, column in _entries(label, tensor.detach().cpu()):
                columns[key] = column.numpy().copy()
                if variable is None:
                    continue
                if variable.names:
                    places = variable.name_index(column).numpy()
                    columns[key] = pandas.Categorical.from_codes(places, variable.names)
                if variable.levels is not None:
                    levels = _entries(f"{key}.level", variable.levels[column])
                    columns |= {own: level.numpy() for own, level in levels}
    return pandas.DataFrame(columns)


def _entries(label: str, values: Tensor) -> list[tuple[str, Tensor]]:
    if values.ndim == 1:
        return [(label, values)]
    return [(f"{label}[{i}]", column) for i, column in enumerate(values.T)]


@torch.no_grad()
def solution_frame(record: Record, t: Any) -> Any:
    """See `Solution.to_frame`."""
    problem, nodes, parts = record.problem, record.shown.nodes, []
    is_several = isinstance(t, Iterable) and getattr(t, "ndim", 1) > 0
    for period in t if is_several else [t]:
        x = parse_query(problem, nodes, period, last=-1)
        values: Tensor = record.value(x, int(period))
        before = {"t": x["t"]} if "t" in x else {}
        parts.append(frame(before, nodes | record.rule.act(x), {"value": values}, problem.coded))
    if not parts:
        raise ValueError("t must be a period, or a list of at least one.")
    return require("pandas", "tables", "to_frame").concat(parts, ignore_index=True)
