"""Sharing the process with other threads, which see every change to a global setting."""

import os
import threading

_HOUSEKEEPING = ("ipykernel", "IPython", "tqdm", "tensorboard", "debugpy", "pydevd", "_pydev")
"""The packages whose threads use neither torch nor random numbers. Every notebook has some."""

ONE_AT_A_TIME = threading.RLock()
"""Held around code of others that is not safe in threads."""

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
