"""Loading the kernels from the user's cache, or compiling them into it.

Numba's own cache trusts its files, and misses a change in a function that another one calls. So
each version of the sources has a folder, which appears whole or not at all and carries a checksum.
"""

import contextlib
import gc
import hashlib
import importlib
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from subprocess import DEVNULL
from types import SimpleNamespace
from typing import Any

from torchfvi.errors import warn

_MODULES, _HELPERS = ("frames", "scan", "search", "series"), ("machine", "climb")
_KEPT_VERSIONS, _PATIENCE = 8, 20
_LOCK = threading.Lock()
_HELPING = """
import sys, types
folder, package, *sys.path[:] = sys.argv[1:]
sys.modules["torchfvi"] = types.ModuleType("torchfvi")
sys.modules["torchfvi"].__path__ = [package]
from torchfvi.compiled import loading
loading._imported(folder, loading._HELPERS)
"""
"""The other process's program. It skips the package's own imports, which take seconds."""


def kernels() -> Any:
    """The kernels by name, once `is_available` has said that there are any."""
    return _loaded()[0]


def is_available() -> bool:
    """Load the kernels. If Numba cannot, the first caller is warned."""
    with _LOCK:
        loaded, reasons = _loaded()
        reason = reasons.pop() if reasons else None
    if reason is not None:
        warn(
            f"Numba could not be loaded ({reason}), so the slower torch engine runs. "
            "Reinstall it with: pip install --force-reinstall numba",
            RuntimeWarning,
        )
    return loaded is not None


@cache
def _loaded() -> tuple[SimpleNamespace | None, list[str]]:
    try:
        folder = cache_home() / _folder_name()
        return _imported(folder) if _is_whole(folder) else _compiled(folder), []
    except Exception as error:
        return None, [f"{type(error).__name__}: {error}"]


def cache_home() -> Path:
    """TORCHFVI_CACHE_DIR, or else the system's place for a user's caches."""
    if given := os.environ.get("TORCHFVI_CACHE_DIR"):
        return Path(given)
    base = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME")
    return Path(base or os.path.expanduser("~/.cache")) / "torchfvi"


def _folder_name() -> str:
    """All that Numba tells its cached functions apart by."""
    import llvmlite.binding
    import numba

    here = Path(__file__).resolve().parent
    sources = [here / "instructions.py", *sorted((here / "kernels").glob("*.py"))]
    facts = [(str(path), path.stat().st_mtime, path.stat().st_size) for path in sources]
    machine = platform.machine(), llvmlite.binding.get_host_cpu_name()
    text = repr((facts, machine, numba.__version__, sys.version))
    return "kernels-" + hashlib.sha256(text.encode()).hexdigest()[:16]


def _checksum(folder: Path) -> bytes:
    files = sorted(folder.rglob("*.nb?"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).digest()


def _is_whole(folder: Path) -> bool:
    try:
        return (folder / "checksum").read_bytes() == _checksum(folder)
    except OSError:
        return False


def _imported(folder: Path, names: Sequence[str] = _MODULES + _HELPERS) -> SimpleNamespace:
    config: Any = importlib.import_module("numba").config
    before, config.CACHE_DIR = config.CACHE_DIR, str(folder)
    collects = gc.isenabled()
    gc.disable()  # Numba's many objects would set off one full collection after another.
    try:
        modules = [importlib.import_module(f"{__package__}.kernels.{name}") for name in names]
    finally:
        config.CACHE_DIR = before
        if collects:
            gc.enable()
    return SimpleNamespace(**{name: own for m in modules for name, own in vars(m).items()})


def _shared_out(folder: Path) -> None:
    """Compile some kernels into `folder` while another process, which may fail, does the rest."""
    helper, is_python = None, Path(sys.executable or "").name.lower().startswith("python")
    if is_python and (os.cpu_count() or 1) > 1:
        package = str(Path(__file__).parent.parent)
        command = [sys.executable, "-c", _HELPING, str(folder), package, *map(str, sys.path)]
        with contextlib.suppress(OSError):
            helper = subprocess.Popen(command, stdin=DEVNULL, stdout=DEVNULL, stderr=DEVNULL)
    try:
        _imported(folder, _MODULES)
        with contextlib.suppress(subprocess.TimeoutExpired):
            if helper is not None:
                helper.wait(_PATIENCE)
    finally:
        if helper is not None:
            helper.kill()
            helper.wait()


def _compiled(folder: Path) -> SimpleNamespace:
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        fresh, lasting = Path(tempfile.mkdtemp(prefix="kernels-", dir=folder.parent)), True
    except OSError:
        fresh, lasting = Path(tempfile.mkdtemp(prefix="torchfvi-")), False
    when = (
        "once for this machine" if lasting else "in each process, until TORCHFVI_CACHE_DIR is set"
    )
    print(f"torchfvi is compiling its solver, {when}.", file=sys.stderr, flush=True)
    try:
        _shared_out(fresh)
        loaded = _imported(fresh)
        with contextlib.suppress(OSError):  # Such as when another process got there first.
            (fresh / "checksum").write_bytes(_checksum(fresh))
            if lasting and not _is_whole(folder):
                shutil.rmtree(folder, ignore_errors=True)
                fresh.rename(folder)
                by_age = sorted(
                    folder.parent.glob("kernels-*"), key=lambda own: own.stat().st_mtime
                )
                for old in by_age[:-_KEPT_VERSIONS]:
                    shutil.rmtree(old, ignore_errors=True)
        return loaded
    finally:
        shutil.rmtree(fresh, ignore_errors=True)
