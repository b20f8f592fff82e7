"""Any torch function that treats each row on its own, as a program on matrices of columns."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchfvi.compiled.program import NO_DATA, assemble
from torchfvi.tracing.graph import STATE, Graph
from torchfvi.tracing.recorder import Recorder


def unpacked(matrix: np.ndarray, like: Sequence[Tensor]) -> list[Tensor]:
    """The first rows of a `packed` matrix, as new tensors of these kinds."""
    tensors, start = [], 0
    for own in like:
        rows = matrix[start] if own.ndim == 1 else matrix[start : start + own.shape[1]].T
        tensors.append(torch.from_numpy(rows.copy()).to(own.device, own.dtype))
        start += math.prod(own.shape[1:])
    return tensors


class Function:
    """`function` from tensors like the `examples` to a list of them. Raises `Untraceable`."""

    def __init__(
        self,
        function: Callable[..., Sequence[Tensor]],
        examples: Sequence[Tensor],
        recorder: Recorder | None = None,
    ) -> None:
        recorder = recorder or Recorder(Graph())
        groups = [[recorder.graph.input(STATE) for _ in range(own[0].numel())] for own in examples]
        for own, nodes in zip(examples, groups, strict=True):
            for node in nodes:
                node.whole = not own.is_floating_point()
        symbols = map(recorder.symbol, (own[:1] for own in examples), groups)
        self.like = recorder.trace(function, *symbols)
        outputs = [node for result in self.like for node in recorder.nodes(result).flat]
        inputs = [node for nodes in groups for node in nodes]
        self.program = assemble([*outputs, recorder.sound()], inputs)
        """Its last output is 1 where the others can be trusted."""

    def __call__(self, inputs: np.ndarray, data: np.ndarray = NO_DATA) -> np.ndarray | None:
        """The `packed` results, or None where torch would raise an error or must look closer."""
        results = self.program(inputs, data)
        sound = results[-1, 0] if inputs.shape[1] == 1 else results[-1].min(initial=1.0)
        return results[:-1] if sound == 1 else None
