"""Text for any console, also one that knows few characters or another shell's quoting."""

import codecs
import io
import shlex
import subprocess
import sys
import unicodedata
from pathlib import Path

_SIGNS = {"−": "-", "–": "-", "′": "'", "±": "+/-", "×": "x", "·": "*", "≤": "<=", "≥": ">="}


def tolerate_any_text() -> None:
    """Let standard output and error spell out a character that their encoding lacks."""
    codecs.register_error("torchfvi.spelt", _spelt_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and not stream.encoding.lower().startswith("utf"):
            stream.reconfigure(errors="torchfvi.spelt")


def _spelt_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    match unicodedata.name(character, "").lower().split():
        case ["greek", case, "letter", name]:
            name = name.replace("lamda", "lambda")
            return name.title() if case == "capital" else name, error.start + 1
    return _SIGNS.get(character, ascii(character)[1:-1]), error.start + 1


def quoted(path: Path) -> str:
    """`path` as it is typed into this system's shell."""
    if sys.platform == "win32":
        return subprocess.list2cmdline([str(path)])
    return shlex.quote(str(path))
