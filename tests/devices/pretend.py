"""A pretend accelerator, whose tensors live on the host and obey a GPU's rules.

PyTorch itself refuses `.numpy()` on them. This refuses to mix them with the host's, and counts
the operations launched and the waits for a result. Registering a device cannot be undone, so only
a process of its own may import this.
"""

import os
import sys
from collections import Counter

import torch
from torch.utils import backend_registration

backend_registration._setup_privateuseone_for_python_backend("pretend")
DEVICE, HOST = torch.device("pretend:0"), torch.device("cpu")
aten = torch.ops.aten

waits, launches = Counter(), Counter()
"""By the library's line that caused them."""

_READS = {aten._local_scalar_dense, aten.equal, aten.allclose, aten.is_nonzero}
_SIZED_BY_DATA = {aten.nonzero, aten.masked_select, aten.bincount, aten._unique2, aten.unique_dim}
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_LIBRARY = f"{os.sep}torchfvi{os.sep}"


def _place():
    frame = sys._getframe(2)
    while frame and (_LIBRARY not in frame.f_code.co_filename or frame.f_code.co_name == "read"):
        frame = frame.f_back
    return frame and f"{frame.f_code.co_filename.rpartition(_LIBRARY)[2]}:{frame.f_lineno}"


def _mapped(function, thing):
    if isinstance(thing, list | tuple):
        return type(thing)([_mapped(function, entry) for entry in thing])
    return function(thing) if isinstance(thing, torch.Tensor) else thing


class Pretended(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        self = torch.Tensor._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=DEVICE
        )
        self.held = held
        return self

    def __repr__(self):
        return f"Pretended({self.held})"

    def __format__(self, how):
        return format(self.cpu(), how)

    @property
    def data(self):
        return Pretended(self.held)

    @data.setter
    def data(self, other):
        self.held = other.held

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), keywords=None):
        return _run(operation, arguments, dict(keywords or {}))


def _run(operation, arguments, keywords):
    kind, given, strays = operation.overloadpacket, {}, []

    def held(tensor):
        if isinstance(tensor, Pretended):
            given[id(tensor.held)] = tensor
            return tensor.held
        strays.extend([tensor] * bool(tensor.ndim))
        given[id(tensor)] = tensor
        return tensor

    plain = _mapped(held, arguments)
    keywords = {name: _mapped(held, value) for name, value in keywords.items()}
    leaves = keywords.get("device") is not None and keywords["device"].type == "cpu"
    if "device" in keywords:
        keywords["device"] = HOST
    indices = [i for i in plain[1] if i is not None] if kind in _INDEXING else []
    if isinstance(arguments[0] if arguments else None, Pretended):
        strays = [tensor for tensor in strays if not any(tensor is i for i in indices)]
    if strays and kind not in (aten.copy_, aten._to_copy):
        raise RuntimeError(f"Expected all tensors to be on the same device, in {operation}.")

    if (
        kind in _READS | _SIZED_BY_DATA
        or (kind is aten._to_copy and leaves)
        or (kind is aten.copy_ and not isinstance(arguments[0], Pretended))
        or (kind is aten.repeat_interleave and keywords.get("output_size") is None)
        or any(index.dtype == torch.bool for index in indices)
    ):
        waits[_place()] += 1
    if not operation.is_view:
        launches[_place()] += 1
    result = operation(*plain, **keywords)
    if leaves:
        return result
    return _mapped(lambda t: given[id(t)] if id(t) in given else Pretended(t), result)


def _make(operation):
    return lambda *arguments, **keywords: _run(operation, arguments, keywords)


_library = torch.library.Library("aten", "IMPL")
for _operation in (
    aten.empty.memory_format,
    aten.empty_strided.default,
    aten.arange.default,
    aten.arange.start,
    aten.arange.start_step,
    aten.linspace.default,
    aten.eye.default,
    aten.eye.m,
):
    _library.impl(_operation, _make(_operation), "PrivateUse1")


@torch.library.impl(_library, "_copy_from", "PrivateUse1")
def _copy_from(source, target, non_blocking=False):
    """`torch.tensor` comes here, since it switches subclasses off."""
    getattr(target, "held", target).copy_(getattr(source, "held", source))
    return target


class _Rows:
    """Stands for a CSR matrix, of which only products are taken."""

    def __init__(self, starts, columns, values, shape, device, **keywords):
        if len(values) > shape[0] * shape[1]:
            raise RuntimeError("cuSPARSE takes no more entries than rows times columns.")
        self.matrix = _csr(starts.held, columns.held, values.held, shape, device=HOST, **keywords)

    def __matmul__(self, other):
        launches[_place()] += 1
        return Pretended(self.matrix @ other.held)


_csr = torch.sparse_csr_tensor
torch.sparse_csr_tensor = lambda *given, **keywords: (
    _Rows if isinstance(given[2], Pretended) else _csr
)(*given, **keywords)
