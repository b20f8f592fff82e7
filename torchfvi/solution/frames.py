"""Tidy pandas tables."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchfvi.extras import require
from torchfvi.model.queries import parse_query
from torchfvi.model.tensors import Named
from torchfvi.solvers.record import Record


def frame(before: Named, variables: Named, after: Named) -> Any:
    """A DataFrame of batches [B], with a column for each entry of a vector.

    The model's `variables` keep their names. Any other that has one of those gains an underscore.
    """
    pandas, columns = require("pandas", "tables", "to_frame"), {}
    for batch in (before, variables, after):
        for name, tensor in batch.items():
            label, values = name, tensor.detach().cpu().numpy().copy()
            while batch is not variables and (label in variables or label in columns):
                label += "_"
            if values.ndim == 1:
                columns[label] = values
            else:
                columns |= {f"{label}[{i}]": column for i, column in enumerate(values.T)}
    return pandas.DataFrame(columns)


@torch.no_grad()
def solution_frame(record: Record, t: Any) -> Any:
    """See `Solution.to_frame`."""
    problem, nodes, parts = record.problem, record.basis.nodes, []
    is_several = isinstance(t, Iterable) and getattr(t, "ndim", 1) > 0
    for period in t if is_several else [t]:
        x = parse_query(problem, nodes, period, last=-1)
        values: Tensor = record.value(x, int(period))
        before = {"t": x["t"]} if "t" in x else {}
        parts.append(frame(before, nodes | record.rule.act(x), {"value": values}))
    if not parts:
        raise ValueError("t must be a period, or a list of at least one.")
    return require("pandas", "tables", "to_frame").concat(parts, ignore_index=True)
