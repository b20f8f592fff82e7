"""Tracing a policy into a graph that needs nothing but PyTorch, and writing it as `.pt2`."""

import contextlib
import io
import logging
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor, fx, nn
from torch.distributions import Distribution
from torch.export import ExportedProgram

from torchfvi.errors import withheld
from torchfvi.exporting.operators import FOR_ANY_GRAPH, StandIns, Swapping
from torchfvi.exporting.traceable_policy import Actor
from torchfvi.model.modes import precision
from torchfvi.model.problem import Problem

aten = torch.ops.aten
_NO_TRACES = "do_not_emit_stack_traces"
_KEPT_NOTES = ("val", "tensor_meta", "unbacked_bindings")
"""The other notes on a node say where it came from, with the paths of source files."""


class ExportedPolicy(nn.Module):
    """Tensors that `actor` holds become the graph's constants, as far as it uses them."""

    def __init__(self, actor: Actor, stand_ins: StandIns) -> None:
        super().__init__()
        self.act, self.stand_ins = lambda observation: actor(observation), stand_ins

    def forward(self, observation: Tensor) -> Tensor:
        with Swapping(self.stand_ins):
            return self.act(observation).detach()


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Keep the exporters' remarks on their own workings from the user. The result is checked."""
    disabled, config = logging.root.manager.disable, vars(fx.config)
    silent = config.get(_NO_TRACES)
    tracer = logging.getLogger("torch.__trace")
    # Stack traces are slow to gather, for the graph or for any handler of that log.
    handlers, tracer.handlers, config[_NO_TRACES] = tracer.handlers, [], True
    logging.disable(logging.CRITICAL)
    try:
        with withheld(), contextlib.redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(disabled)
        tracer.handlers, config[_NO_TRACES] = handlers, silent


def trace(actor: Actor, problem: Problem, example: Tensor, stand_ins: StandIns) -> ExportedProgram:
    """The graph of `actor` for any batch size, on the CPU."""
    validates = Distribution._validate_args
    Distribution.set_default_validate_args(False)  # Validation branches on the parameters.
    try:
        with precision(torch.device("cpu"), problem.dtype, globally=True):
            program = torch.export.export(
                ExportedPolicy(actor, stand_ins),
                (example,),
                dynamic_shapes=({0: torch.export.Dim.DYNAMIC},),
                strict=False,
            )
    finally:
        Distribution.set_default_validate_args(validates)
    for node in list(program.graph.nodes):
        node.meta = {key: node.meta[key] for key in _KEPT_NOTES if key in node.meta}
        if node.target is aten._assert_tensor_metadata.default:
            program.graph.erase_node(node)
        elif _changes_nothing(node):
            node.replace_all_uses_with(node.all_input_nodes[0])
            program.graph.erase_node(node)
        elif isinstance(node.target, torch._ops.OpOverload):
            _state_dtype(node)
    program.graph.eliminate_dead_code()
    program.graph_module.recompile()
    if problem.device.type == "cpu":
        return program
    from torch.export.passes import move_to_device_pass

    return move_to_device_pass(program, "cpu")


def _changes_nothing(node: fx.Node) -> bool:
    """Whether this is one of the many casts to the same dtype, which only slow the export."""
    if getattr(node.target, "overloadpacket", None) not in (aten.to, aten.detach, aten.alias):
        return False
    given, result = node.all_input_nodes[0].meta["val"], node.meta["val"]
    copies = any(argument is True for argument in (*node.args, *node.kwargs.values()))
    is_result = any(user.op == "output" for user in node.users)
    return not (copies or is_result) and (given.dtype, given.device) == (
        result.dtype,
        result.device,
    )


def scalar_before(node: fx.Node, number: float, dtype: torch.dtype) -> fx.Node:
    """A new node, for use in `node`, that holds `number` as a tensor."""
    like = node.meta["val"]
    with node.graph.inserting_before(node):
        options = {"dtype": dtype, "device": like.device}
        scalar = node.graph.call_function(aten.scalar_tensor.default, (number,), options)
    scalar.meta["val"] = like.new_empty((), dtype=dtype)
    return scalar


def _is_float(node: fx.Node) -> bool:
    value = node.meta.get("val")
    return isinstance(value, Tensor) and value.is_floating_point()


def _state_dtype(node: fx.Node) -> None:
    """Write out a dtype that came from the default, as in `0.1 * count`.

    The model ran with the solver's dtype as the default, and whoever runs the file has their own.
    """
    if not _is_float(node) or any(
        _is_float(given) or isinstance(given.meta.get("val"), list | tuple)
        for given in node.all_input_nodes
    ):
        return
    dtype, graph = node.meta["val"].dtype, node.graph
    names = [argument.name for argument in node.target._schema.arguments]  # type: ignore[union-attr]
    if "dtype" in names:
        if names.index("dtype") >= len(node.args):
            node.update_kwarg("dtype", dtype)
        return
    chooses = names[0] == "condition"
    for i, given in list(enumerate(node.args))[chooses:]:
        if isinstance(given, fx.Node) and isinstance(given.meta["val"], Tensor):
            with graph.inserting_before(node):
                typed = graph.call_function(aten._to_copy.default, (given,), {"dtype": dtype})
            typed.meta["val"] = given.meta["val"].to(dtype)
            node.update_arg(i, typed)
        elif chooses:
            node.update_arg(i, scalar_before(node, given, dtype))  # type: ignore[arg-type]
    if chooses:
        node.target = aten.where.self


def write_pt2(actor: Actor, problem: Problem, example: Tensor, path: Path) -> Actor:
    """Write the file, and open it again as its user would."""
    content = io.BytesIO()  # Given a path, the archive would be named after it.
    torch.export.save(trace(actor, problem, example, FOR_ANY_GRAPH), content)
    path.write_bytes(content.getvalue())
    return torch.export.load(path).module()
