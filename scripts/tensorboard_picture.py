"""Solve Pendulum-v1, open its log in a real TensorBoard, and save docs/images/tensorboard.png.

Needs Chromium on the PATH. The browser test uses the same functions.
"""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from PIL import Image

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "tensorboard.png"
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
_CARDS = (453, 203, 1988, 1020)
"""The part of the window between the list of runs and the settings."""

_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --no-proxy-server --hide-scrollbars "
    "--window-size=2240,1040 --virtual-time-budget=10000"
)
# TensorBoard's own entry point prints its address among other lines; this prints it alone.
_SERVER = """
import sys
from tensorboard.program import TensorBoard
board = TensorBoard()
board.configure(logdir=sys.argv[1], host="127.0.0.1", port=0, load_fast="false")
print(board.launch(), flush=True)
sys.stdin.read()
"""


def fetch(url: str) -> Any:
    """The JSON at a loopback address, whatever proxy is set."""
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=60) as page:
        return json.load(page)


@contextlib.contextmanager
def tensorboard(log_dir: Path) -> Iterator[str]:
    """The address of a TensorBoard on loopback, once it has read the pictures in `log_dir`."""
    command, pipe = [sys.executable, "-c", _SERVER, str(log_dir)], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as server:
        try:
            assert server.stdout is not None
            url, deadline = server.stdout.readline().strip(), time.monotonic() + 60
            # The summary's picture is the last thing that a solve writes.
            while "summary" not in str(fetch(f"{url}data/plugin/images/tags")):
                if time.monotonic() > deadline:
                    raise TimeoutError(f"TensorBoard found no finished solve in {log_dir}.")
                time.sleep(0.2)
            yield url
        finally:
            server.kill()


def browse(url: str, screenshot: Path) -> str:
    """Save a screenshot of the page, and return its HTML as the browser has built it."""
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        files = [f"--user-data-dir={profile}", f"--screenshot={screenshot}", "--dump-dom"]
        command = [str(CHROMIUM), *_FLAGS.split(), *as_root, *files, url]
        return subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()


def main() -> None:
    if CHROMIUM is None:
        sys.exit("Chromium is not on the PATH.")
    with tempfile.TemporaryDirectory() as folder:
        solve = [sys.executable, "-m", "torchfvi", "solve", "Pendulum-v1", "--log-dir", folder]
        subprocess.run(solve, check=True)
        with tensorboard(Path(folder)) as url:
            # As SVG, the curves are drawn with the page, and not by a worker that may come late.
            browse(f"{url}?smoothing=0&forceSVG=true", PICTURE)
    with Image.open(PICTURE) as page:
        small = page.convert("RGB").crop(_CARDS).quantize(256, dither=Image.Dither.NONE)
    small.save(PICTURE, optimize=True)


if __name__ == "__main__":
    main()
