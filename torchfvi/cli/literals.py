"""Reading values that are typed as in Python. The text is parsed, and never run."""

import ast
import contextlib
import re
from collections.abc import Iterable
from typing import Any

from torchfvi.errors import suggestion

_WORDS = {"true": True, "false": False, "none": None}
_UNREADABLE = (SyntaxError, ValueError, TypeError, RecursionError, MemoryError)
_POWERS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}


def read_value(text: str, as_text: bool = False) -> Any:
    """A number, True, False, None, or a list, tuple or dict of them. Anything else stays text.

    So does all but None `as_text`, less any quotes around it.
    """
    if as_text:
        return value if isinstance(value := read_value(text), str) or text == "None" else text
    with contextlib.suppress(*_UNREADABLE):
        return ast.literal_eval(text.strip())
    if re.fullmatch(r"[-+]?(inf|infinity|nan)", text.strip().lower()):
        return float(text)
    return _WORDS.get(text.lower(), text)


def refuse_thousands(name: str, text: str) -> None:
    """Refuse a list, such as 1,000.5, whose comma can only have been meant to group digits."""
    if re.search(r"(?<![\d.])\d{1,3},0\d\d(?!\d)", text):
        raise ValueError(f"A comma splits {name}={text} into a list. Write 1,000 as 1000.")


def read_assignments(texts: Iterable[str]) -> dict[str, str]:
    """The text of each value by name, from texts such as "alpha=0.4"."""
    assignments: dict[str, str] = {}
    for text in texts:
        name, equals, value = text.partition("=")
        if not equals or not name.strip().isidentifier():
            raise ValueError(f"Write a parameter as NAME=VALUE, such as beta=0.9, not {text!r}.")
        if name.strip() in assignments:
            raise ValueError(f"The parameter {name.strip()} is given twice.")
        assignments[name.strip()] = value
    return assignments


def read_call(text: str, kinds: Iterable[type], inner: Iterable[type] = ()) -> Any:
    """One of `kinds`, from a text such as "Kernel(Sobol(500), bandwidth=0.1)".

    Its arguments are literals, or calls of the `inner` kinds.
    """
    try:
        tree = ast.parse(text.strip(), mode="eval").body
    except _UNREADABLE as error:
        raise ValueError(f"{text!r} cannot be read as Name(arguments).") from error
    return _built(tree, list(kinds), list(inner))


def _built(node: ast.expr, kinds: list[type], inner: list[type]) -> Any:
    call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
    name = ast.unparse(call.func).removeprefix("fvi.")
    kind = next((kind for kind in kinds if kind.__name__.lower() == name.lower()), None)
    if kind is None:
        raise ValueError(f"There is no {name!r}. {suggestion(name, (k.__name__ for k in kinds))}")
    arguments = [_argument(entry, inner) for entry in call.args]
    keywords = {str(entry.arg): _argument(entry.value, inner) for entry in call.keywords}
    try:
        return kind(*arguments, **keywords)
    except TypeError as error:
        raise ValueError(f"{str(error).replace('.__init__', '')}.") from error


def _argument(node: ast.expr, inner: list[type]) -> Any:
    if isinstance(node, ast.Call) and inner:
        return _built(node, inner, [])
    if isinstance(node, ast.Name):
        return read_value(node.id)  # A shell eats quotes, so kernel=gaussian must do.
    if isinstance(node, ast.Dict) and all(node.keys):
        entries = zip(filter(None, node.keys), node.values, strict=True)
        return {str(_argument(key, [])): _argument(entry, []) for key, entry in entries}
    try:
        return ast.literal_eval(node)
    except _UNREADABLE as error:
        raise ValueError(f"{ast.unparse(node)} is not a plain number, list or dict.") from error


def read_bytes(text: str) -> float:
    """A size in bytes, from a text such as "2GB", "512MiB" or "1e9"."""
    match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?) *([kmgt]?)(i?)b?", text.strip().lower())
    if match is None:
        raise ValueError(f"{text!r} is not a size such as 2GB or 500MB.")
    return float(match[1]) * (1024 if match[3] else 1000) ** _POWERS[match[2]]
