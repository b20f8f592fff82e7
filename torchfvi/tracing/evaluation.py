"""Nodes of a graph as tensors, on any device."""

import math
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from torchfvi.tracing.graph import Node, Untraceable, ordered

_FUNCTIONS: dict[str, Callable[..., Tensor]] = {
    "min": torch.minimum,
    "max": torch.maximum,
    "where": lambda truth, a, b: torch.where(truth != 0, a, b),
    "provided": lambda a, truth: torch.where(truth != 0, a, math.nan),
    "mix": torch.lerp,
    "single": Tensor.float,
}
"""The operations that torch has by another name, or not at all."""


def evaluated(outputs: Sequence[Node], given: Mapping[Node, Tensor], like: Tensor) -> list[Tensor]:
    """The `outputs` at the first draw, from the nodes that are `given`, as floats `like` these."""
    known = {node: tensor.to(like) for node, tensor in given.items()}

    def numbers(entries: object) -> Tensor:
        return torch.tensor(entries, dtype=torch.float64, device="cpu").to(like)

    for node in ordered(outputs, given):
        name, args, tables = node.op, [known[arg] for arg in node.args], node.graph.tables
        if name == "const":
            result = numbers(node.data)
        elif name == "draw":
            result = args[0] if args else numbers(tables[node.data[1]][0])
        elif name == "gather":
            table = numbers(tables[node.data])
            result = table[args[0].nan_to_num().clamp(0, len(table) - 1).long()]
        elif name == "rank":
            result = torch.bucketize(args[0].contiguous(), numbers(tables[node.data]), right=True)
        else:
            own = _FUNCTIONS.get(name) or getattr(torch.special, name, getattr(torch, name, None))
            if own is None:
                raise Untraceable(f"torch has no {name}")
            result = own(*args)
        known[node] = result.to(like)
    return [known[node] for node in outputs]
