"""Writing a policy as `.onnx`, with all the digits of its constants."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, fx

from torchfvi.exporting.graph import aten, scalar_before, trace
from torchfvi.exporting.operators import FOR_ONNX
from torchfvi.exporting.traceable_policy import Actor
from torchfvi.extras import require
from torchfvi.model.problem import Problem

_OPSET = 20


def require_onnx() -> list[Any]:
    """The modules onnx, onnxscript and onnxruntime."""
    return [require(n, "onnx", "Export to ONNX") for n in ("onnx", "onnxscript", "onnxruntime")]


def write_onnx(actor: Actor, problem: Problem, example: Tensor, path: Path) -> Actor:
    """Write one self-contained file, and open it again as its user would."""
    _, script, runtime = require_onnx()
    program = trace(actor, problem, example, FOR_ONNX)
    for node in list(program.graph.nodes):
        _keep_digits(node)
    program.graph_module.recompile()

    def constant(
        s: float, dtype: int = 1, layout: str = "", device: str = "", pin_memory: bool = False
    ) -> Any:
        array = np.array(s).astype(script.ir.DataType(dtype if dtype > 0 else 1).numpy())
        return script.opset20.Constant(value=script.ir.tensor(array))

    converted = torch.onnx.export(
        program,
        input_names=["observation"],
        output_names=["action"],
        opset_version=_OPSET,
        custom_translation_table={aten.scalar_tensor.default: constant},
        optimize=False,  # The optimiser drops near-identities, such as a discount of 0.999999.
        verbose=False,
    )
    assert converted is not None
    model = converted.model
    for step in (
        "CommonSubexpressionElimination",
        "RemoveUnusedNodes",
        "ClearMetadataAndDocString",
    ):
        getattr(script.ir.passes.common, f"{step}Pass")()(model)
    for end in (*model.graph.inputs, *model.graph.outputs):
        end.shape = script.ir.Shape(["batch", *list(end.shape or ())[1:]])
    path.write_bytes(converted.model_proto.SerializeToString())
    options = runtime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 4, torch.get_num_threads()
    session = runtime.InferenceSession(path, options, providers=["CPUExecutionProvider"])
    return lambda batch: torch.from_numpy(session.run(None, {"observation": batch.numpy()})[0])


def _keep_digits(node: fx.Node) -> None:
    """Hand an operation its Python floats as tensors. The exporter would round them to float32."""
    with np.errstate(over="ignore"):
        inexact = [
            i for i, a in enumerate(node.args) if isinstance(a, float) and float(np.float32(a)) != a
        ]
    given = [n.meta.get("val") for n in node.all_input_nodes]
    if not inexact or not any(getattr(t, "dtype", None) == torch.float64 for t in given):
        return
    packet = node.target.overloadpacket  # type: ignore[union-attr]
    own = _parameters(node.target)
    for overload in (getattr(packet, name) for name in packet.overloads()):
        takes = _parameters(overload)
        needed = [*inexact, *(i for i, is_tensor in enumerate(own) if is_tensor)]
        if len(takes) == len(own) and all(takes[i] for i in needed):
            node.target = overload
            for i, argument in enumerate(node.args):
                if takes[i] and isinstance(argument, int | float):
                    node.update_arg(i, scalar_before(node, argument, torch.float64))
            return


def _parameters(overload: Any) -> list[bool]:
    """For each parameter of an operation, whether it is a tensor."""
    return [str(a.type) in ("Tensor", "Optional[Tensor]") for a in overload._schema.arguments]
