"""Sharing the process with other threads, which see every change to a global setting."""

import contextlib
import ctypes
import os
import threading
from collections.abc import Iterator
from contextvars import ContextVar
from functools import cache
from typing import Any

import torch

_HOUSEKEEPING = ("ipykernel", "IPython", "tqdm", "tensorboard", "debugpy", "pydevd", "_pydev")
"""The packages whose threads use neither torch nor random numbers. Every notebook has some."""

ONE_AT_A_TIME = threading.RLock()
"""Held around code of others that is not safe in threads."""

_LENT: ContextVar[int] = ContextVar("lent", default=0)

if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=ONE_AT_A_TIME.acquire,
        after_in_parent=ONE_AT_A_TIME.release,
        after_in_child=ONE_AT_A_TIME.release,
    )


def alone() -> bool:
    """Whether no other thread could mind, or cause, a change of torch's or NumPy's global state."""
    main = threading.main_thread()
    if threading.get_ident() != main.ident:
        return False
    return threading.active_count() == 1 or all(
        thread is main or _keeps_house(thread) for thread in threading.enumerate()
    )


def _keeps_house(thread: threading.Thread) -> bool:
    if thread.name.startswith("torchfvi-kernels"):
        return True
    job = getattr(thread, "_target", None) or type(thread)
    module = getattr(job, "__module__", None) or ""
    return module.startswith(_HOUSEKEEPING) and "subshell" not in module  # That one runs cells.


def thread_count() -> int:
    """As many as the user has given torch."""
    return _LENT.get() or torch.get_num_threads()


@contextlib.contextmanager
def lending_threads() -> Iterator[None]:
    """Keep torch to one thread, since its idle ones spin on the cores that the kernels need.

    `torch.set_num_threads` would also bind every thread that starts meanwhile. OpenMP's own setting
    belongs to the caller's thread alone.
    """
    before, token = torch.get_num_threads(), _LENT.set(thread_count())
    _set_openmp_threads()(1)
    try:
        yield
    finally:
        _set_openmp_threads()(before)
        _LENT.reset(token)


@cache
def _set_openmp_threads() -> Any:
    try:
        return ctypes.CDLL(torch._C.__file__).omp_set_num_threads
    except (AttributeError, OSError):
        return lambda count: None
