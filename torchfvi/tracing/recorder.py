"""Running torch code once, on one example, and keeping its arithmetic as a graph.

The nodes are kept by storage, so views and writes in place need no rule. A tensor that no input has
touched is a constant.
"""

import itertools
import math
import sys
import traceback
from collections.abc import Callable
from functools import lru_cache, partial, reduce
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchfvi.model.modes import precision
from torchfvi.model.tensors import SUSPICIONS
from torchfvi.tracing import elementwise, vectors
from torchfvi.tracing.functions import BLIND, CASTS, MOVES, name_of, refusal
from torchfvi.tracing.graph import Graph, Node, Untraceable

R = TypeVar("R")
Reader = Callable[[Node], Node]
"""From a position in a table to its entry."""

_MOST_CASES = 4096
_NUMBERS = int, float, np.number, np.bool_


@lru_cache(4096)
def _places(shape: tuple[int, ...], strides: tuple[int, ...], start: int) -> np.ndarray:
    """Where each entry of a tensor lies in its storage."""
    steps = np.ix_(*(np.arange(n) * stride for n, stride in zip(shape, strides, strict=True)))
    return np.asarray(sum(steps, start))


def _is_validating() -> bool:
    """Whether the caller is a distribution's own check, which older PyTorch writes with `all`."""
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe(1)))
    caller = next(frame for frame in frames if frame.f_code.co_name != "__torch_function__")
    return caller.f_globals.get("__name__") == "torch.distributions.distribution"


def _key(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()


def _tensors(things: Any) -> list[Tensor]:
    found = []
    for thing in things:
        if isinstance(thing, Tensor):
            found.append(thing)
        elif isinstance(thing, list | tuple):
            found += _tensors(thing)
    return found


def _mapped(thing: Any, function: Callable[[Tensor], Any]) -> Any:
    if isinstance(thing, Tensor):
        return function(thing)
    if isinstance(thing, list | tuple) and _tensors(thing):
        mapped = [_mapped(part, function) for part in thing]
        return mapped if isinstance(thing, list) else tuple(mapped)
    return thing


class Recorder(TorchFunctionMode):
    """Within `trace`, what is computed from a `symbol` goes into the `graph`."""

    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self.graph = graph
        self._doubts: list[Node] = []
        self._suspicions: list[Tensor] = []
        self._stores: dict[int, np.ndarray] = {}
        self._readers: dict[int, Callable[..., Node]] = {}
        self._tables: dict[Any, int] = {}
        self._alive: list[Tensor] = []
        """Holding each tensor keeps another from taking its address."""

    def trace(self, function: Callable[..., R], *arguments: Any) -> R:
        """Call a function of symbols, and record what it does."""
        with torch.no_grad(), precision(torch.device("cpu"), torch.float64):
            token = SUSPICIONS.set(self._suspicions)
            try:
                with self:
                    return function(*arguments)
            except (ValueError, RuntimeError, IndexError, TypeError) as error:
                raise Untraceable(str(error)) from error
            finally:
                SUSPICIONS.reset(token)

    def sound(self) -> Node:
        """A truth that fails where torch would have raised an error, since this was last asked."""
        doubts = self._doubts + [n for mask in self._suspicions for n in self.nodes(mask).flat]
        self._doubts.clear()
        self._suspicions.clear()
        return ~reduce(Node.__or__, dict.fromkeys(doubts), self.graph.constant(0))

    def node(self, tensor: Tensor) -> Node:
        """What a tensor with one entry stands for."""
        return self.nodes(tensor).item()

    def symbol(self, example: Tensor, nodes: Any) -> Tensor:
        """A tensor like `example` that stands for the `nodes`."""
        tensor = example.detach().clone(memory_format=torch.contiguous_format)
        self._write(tensor, nodes)
        return tensor

    def bind(self, table: Tensor, reader: Reader) -> None:
        """Have look-ups in the flat `table` go to `reader`, in place of its present entries."""
        start = table.storage_offset()
        self._readers[_key(table)] = lambda index, offset: reader(index + (offset - start))
        self._alive.append(table)

    def nodes(self, tensor: Tensor) -> np.ndarray:
        """What a tensor stands for, in its shape."""
        store = self._stores.get(_key(tensor))
        if store is None:
            return self._constants(tensor)
        if len(store) == 1 == tensor.numel():
            return store.reshape(tensor.shape).copy()
        places = _places(tensor.shape, tensor.stride(), tensor.storage_offset())
        return store[places.reshape(-1)].reshape(places.shape)

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), options: Any = None
    ) -> Any:
        options = options or {}
        name, writes = name_of(function)
        if name in BLIND:
            return function(*args, **options)
        given = _tensors([*args, *options.values()])
        keys = [_key(tensor) for tensor in given]
        if self._stores.keys().isdisjoint(keys):
            return function(*args, **options)
        if name == "_is_all_true" or (name == "all" and _is_validating()):
            # A distribution checks its parameters.
            self._doubts += [~node for node in self.nodes(args[0]).flat]
            return torch.tensor(True)
        if name in ("getitem", "setitem") and self._is_mask(args[1]):
            return self._masked(*args)
        target = args[0].detach().clone() if writes else None
        result = function(*((target, *args[1:]) if writes else args), **options)
        outputs = [args[0]] if writes else _tensors([result])
        if not writes and outputs and all(_key(t) in keys or not t.numel() for t in outputs):
            return result
        if not outputs or "out" in options or options.get("inplace"):
            raise refusal(name, function)
        try:
            found = self._followed(name, function, args, options, outputs[0])
        except (TypeError, ValueError, IndexError, AttributeError, ZeroDivisionError):
            found = None  # Such as an option that the rule does not know.
        if found is None:
            raise refusal(name, function)
        for output, nodes in zip(outputs, found if type(found) is tuple else [found], strict=True):
            self._write(output, nodes)
        if target is not None:
            args[0].copy_(target)
        return args[0] if writes and result is not None else result

    def _followed(self, name: str, function: Any, args: Any, options: Any, like: Tensor) -> Any:
        """The nodes of a function's result, if there is a rule for it."""
        if name in MOVES:
            return self._moved(name, function, args, options)
        if name in CASTS:
            source = args[name == "new_tensor"]
            listed = _mapped(source, lambda tensor: self.nodes(tensor).tolist())
            flat = np.array(listed, object).reshape(-1)
            return [self._typed(self._node(entry), like.dtype) for entry in flat]
        if name in ("bucketize", "searchsorted"):
            return self._ranks(*args[:: 1 if name == "bucketize" else -1], **options)
        if name == "piecewise_position" and not self.stands_in(args[0]):
            number = self._table(args[0])
            return [self.graph.place(number, node) for node in self.nodes(args[1]).flat]
        if name in elementwise.ON_TRUTHS and like.dtype == torch.bool:
            name = elementwise.ON_TRUTHS[name]
        options = {"dim" if key == "axis" else key: value for key, value in options.items()}
        is_pair = name in ("min", "max") and len(_tensors([*args, *options.values()])) == 2
        if name in vectors.RULES and not is_pair:
            named = {key: _mapped(value, self.nodes) for key, value in options.items()}
            with np.errstate(all="ignore"):  # The nodes' ranges are worked out with infinities.
                return vectors.RULES[name](*_mapped(args, self.nodes), **named)
        if name not in elementwise.RULES:
            return None
        if name == "where" and function is not torch.where:
            args = args[1], args[0], *args[2:]
        if name in ("clamp_min", "clamp_max", "pow"):
            args, options = (*args, *options.values()), {}
        columns = [self._entries(given, like) for given in (*args, *options.values())]
        rule, count = elementwise.RULES[name], len(args)
        return [
            self._typed(
                rule(*row[:count], **dict(zip(options, row[count:], strict=True))), like.dtype
            )
            for row in zip(*columns, strict=True)
        ]

    def _node(self, given: Any) -> Any:
        return self.graph.constant(float(given)) if isinstance(given, _NUMBERS) else given

    def _entries(self, given: Any, like: Tensor) -> Any:
        """An argument of an elementwise function, for each entry of its result."""
        if not isinstance(given, Tensor):
            if not isinstance(given, np.ndarray):
                return [self._node(given)] * like.numel()
            given = torch.as_tensor(given)
        if like.numel() == 1:
            store = self._stores.get(key := _key(given))
            if store is not None:
                return (store[given.storage_offset()],)
            if key not in self._readers:
                return (self.graph.constant(given.item()),)
        nodes = self.nodes(given)
        return nodes.flat if nodes.size == like.numel() else np.broadcast_to(nodes, like.shape).flat

    def _typed(self, node: Node, dtype: torch.dtype) -> Node:
        if dtype == torch.float64:
            return node
        if dtype == torch.float32:
            exact = node.whole and max(-node.low, node.high) < 2**24
            return node if exact else node.map("single")
        if dtype == torch.bool:
            return elementwise.truth(node)
        if dtype in (torch.int64, torch.int32, torch.int16):
            return node.map("trunc")
        raise refusal(f"the type {dtype}", None)

    def _constants(self, tensor: Tensor) -> np.ndarray:
        if _key(tensor) in self._readers:
            raise ValueError("A bound table can only be looked up.")
        nodes = [self.graph.constant(entry) for entry in tensor.reshape(-1).tolist()]
        return np.array(nodes, object).reshape(tensor.shape)

    def _write(self, tensor: Tensor, nodes: Any) -> None:
        key = (storage := tensor.untyped_storage()).data_ptr()
        if key not in self._stores:
            size = storage.nbytes() // tensor.element_size()
            whole = None if size == tensor.numel() else tensor.as_strided((size,), (1,), 0)
            self._stores[key] = np.empty(size, object) if whole is None else self._constants(whole)
            self._alive.append(tensor)
        if len(store := self._stores[key]) == 1 == tensor.numel() and type(nodes) is list:
            store[:] = nodes
            return
        places = _places(tensor.shape, tensor.stride(), tensor.storage_offset())
        store[places.reshape(-1)] = np.asarray(nodes, object).reshape(-1)

    def _numbers(self, tensor: Tensor) -> Tensor:
        numbers = [node.number for node in self.nodes(tensor).flat]
        return torch.tensor(numbers, dtype=torch.int64).view(tensor.shape)

    def _from_numbers(self, numbers: Tensor) -> list[Node]:
        return [self.graph.nodes[number] for number in numbers.reshape(-1).tolist()]

    def stands_in(self, thing: Any) -> bool:
        """Whether this is a symbol, or follows from one."""
        return isinstance(thing, Tensor) and _key(thing) in self._stores

    def _is_mask(self, index: Any) -> bool:
        return self.stands_in(index) and index.dtype == torch.bool

    def _masked(self, tensor: Tensor, mask: Tensor, *value: Any) -> Any:
        """`tensor[mask]` stands for all the rows, and an assignment keeps those that are meant."""
        rows = tensor.shape[mask.ndim :]
        if not value:
            return self.symbol(tensor.reshape(-1, *rows), self.nodes(tensor))
        new = torch.as_tensor(value[0], dtype=tensor.dtype) if not _tensors(value) else value[0]
        flat = tensor.reshape(-1, *rows)
        wide = mask.reshape(-1, *[1] * len(rows))
        wide = self.symbol(wide, self.nodes(mask))
        columns = [self._entries(own, flat) for own in (wide, new)]
        picked = zip(*columns, self.nodes(tensor).flat, strict=True)
        self._write(tensor, [self._typed(m.pick(a, b), tensor.dtype) for m, a, b in picked])
        return None

    def _moved(self, name: str, function: Any, args: Any, options: Any) -> Any:
        """The result of a function that moves entries, perhaps by indices that vary."""
        if name == "setitem":
            return self._assigned(*args)
        if name == "embedding":
            return self._looked_up(args[1], {0: args[0]}, lambda table, at: table[at[0]])
        table, rest = args[0], [*args[1:], *options.values()]
        varying = [index for index in _tensors(rest) if self.stands_in(index)]
        if not varying:
            return self._from_numbers(function(_mapped(table, self._numbers), *args[1:], **options))
        if name == "getitem":
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            axes = _axes_indexed(index, table.ndim)
            indices = {axes[k]: own for k, own in enumerate(index) if self.stands_in(own)}
            return self._looked_up(
                table,
                indices,
                lambda own, at: own[tuple(at.get(axes[k], i) for k, i in enumerate(index))],
            )
        if name == "take":
            flat = self.symbol(table, self.nodes(table)) if self.stands_in(table) else table
            return self._looked_up(flat.reshape(-1), {0: varying[0]}, lambda own, at: own[at[0]])
        if name not in ("index_select", "gather", "take_along_dim"):
            return None
        axis = next(own for own in rest if isinstance(own, int)) % table.ndim

        def pick(own: Tensor, at: dict[int, Tensor]) -> Tensor:
            if name == "take_along_dim":
                return function(own, at[axis], axis)
            return function(own, axis, at[axis])

        return self._looked_up(table, {axis: varying[0]}, pick)

    def _assigned(self, tensor: Tensor, index: Any, value: Any) -> list[Node] | None:
        if any(map(self.stands_in, _tensors([index]))):
            return None
        numbers = self._numbers(tensor)
        numbers[index] = self._numbers(torch.as_tensor(value))
        return [self._typed(node, tensor.dtype) for node in self._from_numbers(numbers)]

    def _looked_up(self, table: Tensor, indices: dict[int, Tensor], pick: Any) -> list[Node] | None:
        """`pick(table, indices)`, where the `indices`, by axis of the table, vary."""
        if any(index.dtype == torch.bool for index in indices.values()):
            return None
        zeros = {axis: torch.zeros_like(index) for axis, index in indices.items()}
        places = []
        for axis, index in indices.items():
            # A table of the index's own nodes shows which of them each entry of the result uses.
            size, shape = table.shape[axis], list(table.shape)
            own = [self._inside(node, size).number for node in self.nodes(index).flat]
            shape[axis] = len(own)
            spread = torch.tensor(own).view(-1, *[1] * (table.ndim - axis - 1)).expand(shape)
            counted = zeros | {axis: torch.arange(len(own)).view(index.shape)}
            places.append(self._from_numbers(pick(spread, counted)))
        strides = [math.prod(table.shape[axis + 1 :]) for axis in indices]
        corner = [1 if axis in indices else n for axis, n in enumerate(table.shape)]
        steps = tuple(math.prod(table.shape[axis + 1 :]) for axis in range(table.ndim))
        starts = pick(torch.from_numpy(_places(tuple(corner), steps, 0)), zeros)
        rows = zip(starts.reshape(-1).tolist(), zip(*places, strict=True), strict=True)
        if not self.stands_in(table):
            read = self._reader(table)
            return [read(sum(map(Node.__mul__, at, strides), start)) for start, at in rows]
        cases = list(itertools.product(*(range(table.shape[axis]) for axis in indices)))
        if len(cases) > _MOST_CASES:
            return None
        entries = self.nodes(table).reshape(-1)

        def chosen(start: int, at: tuple[Node, ...]) -> Node:
            result = entries[start]
            for case in cases[1:]:
                here = reduce(Node.__and__, map(Node.equals, at, case))
                result = here.pick(entries[start + int(np.dot(case, strides))], result)
            return result

        return [chosen(start, at) for start, at in rows]

    def _inside(self, index: Node, size: int) -> Node:
        """An index from the start, with a doubt if it may be past an end."""
        if index.low < -size or index.high >= size:
            self._doubts.append((index < -size) | (index >= size))
        return index if index.low >= 0 else (index < 0).pick(index + size, index)

    def _reader(self, table: Tensor) -> Reader:
        if _key(table) in self._readers:
            return partial(self._readers[_key(table)], offset=table.storage_offset())
        number = self._table(table)
        return lambda index: self.graph.gather(number, index)

    def _table(self, table: Tensor) -> int:
        key = _key(table), table.shape, table.stride(), table.storage_offset()
        if key not in self._tables:
            self._tables[key] = self.graph.table(table.detach().double().numpy())
            self._alive.append(table)
        return self._tables[key]

    def _ranks(
        self, points: Tensor, edges: Tensor, right: bool = False, side: str = "", **_: Any
    ) -> list[Node] | None:
        if self.stands_in(edges) or edges.ndim != 1:
            return None
        if not (right or side == "right"):
            edges = edges.double().nextafter(torch.tensor(math.inf, dtype=torch.float64))
        number = self._table(edges)
        return [self.graph.rank(number, node) for node in self.nodes(points).flat]


def _axes_indexed(index: tuple[Any, ...], rank: int) -> list[int]:
    """For each part of an index, the axis of the table that it picks along; -1 if there is none."""
    axes, axis = [], 0
    for part in index:
        axes.append(-1 if part is None or part is Ellipsis else axis)
        skipped = rank - sum(own is not None and own is not Ellipsis for own in index)
        axis += skipped if part is Ellipsis else part is not None
    return axes
