"""Where a command's model comes from: a registered name, or the user's own file or module."""

import functools
import hashlib
import importlib.util
import inspect
import os
import re
import sys
import types
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from torchfvi.cli.literals import read_value
from torchfvi.errors import require_parameters, suggestion
from torchfvi.model.registry import Registration, lookup
from torchfvi.model.sdp import SDP

_users_files: set[str] = set()


def is_users(filename: str) -> bool:
    """Whether a model was loaded from this file."""
    return filename in _users_files


@dataclass(frozen=True)
class ModelSource:
    """A model as the command line names it. It holds only text, so it can be saved or pickled.

    Attributes:
        reference: A registered name, "path/to/file.py:Name" or "package.module:Name".
        texts: The model's parameters by name, as they were typed.
    """

    reference: str
    texts: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def located(cls, reference: str, texts: Mapping[str, str]) -> Self:
        """The same, with the path of a file made absolute, so that it holds in any folder."""
        file, name = _split(reference)
        if not file.lower().endswith(".py"):
            return cls(reference, dict(texts))
        return cls(f"{os.path.abspath(os.path.expanduser(file))}:{name}", dict(texts))

    @property
    def file(self) -> Path | None:
        """The user's file, if the model is in one."""
        place = _split(self.reference)[0]
        return Path(place) if place.lower().endswith(".py") else None

    def moved_to(self, file: Path) -> Self:
        """The same model, in another file."""
        return self.located(f"{file}:{_split(self.reference)[1]}", self.texts)

    @property
    def parameters(self) -> dict[str, Any]:
        typed = self.texts.items()
        return {name: read_value(text, self.takes_text(name)) for name, text in typed}

    def takes_text(self, name: str) -> bool:
        """Whether the model declares a parameter as a `str`."""
        declared = inspect.signature(self.registration.make).parameters.get(name)
        names = re.findall(r"\w+", inspect.formatannotation(declared and declared.annotation))
        return set(names) - {"Optional", "None"} == {"str"}

    @property
    def registration(self) -> Registration:
        """The model's own, or for a user's model one that recommends nothing."""
        place, name = _split(self.reference)
        if not place:
            return lookup(name)
        module = _import_module(place) if self.file is None else _import_file(self.file)
        name = name or _only_model(module, place)
        if not hasattr(module, name):
            raise ValueError(f"{place} has no {name!r}. {suggestion(name, _own_names(module))}")
        target = getattr(module, name)
        if isinstance(target, Registration):
            return target
        is_maker = callable(target) and not isinstance(target, SDP)
        return Registration(name, target if is_maker else lambda: target)

    @property
    def name(self) -> str:
        return self.registration.name

    def make(self, **changes: Any) -> SDP:
        """The model, with `changes` over the parameters that were typed."""
        registration, parameters = self.registration, self.parameters | changes
        _check_parameters(registration.name, registration.make, parameters)
        try:
            model = registration.make(**parameters)
        except (TypeError, ArithmeticError, LookupError) as error:
            if _split(self.reference)[0]:
                raise
            raise ValueError(f"{registration.name} cannot take {parameters}: {error}.") from error
        if not isinstance(model, SDP):
            raise ValueError(
                f"{registration.name} gives a {type(model).__name__}, and not an SDP. Name a "
                "subclass of torchfvi.SDP, an instance of one, or a function that returns one."
            )
        return model

    def recommended(self, model: SDP) -> dict[str, Any]:
        """The recommended keywords of `solve` for a model that `make` built."""
        return self.registration.settings_for(model)


def _split(reference: str) -> tuple[str, str]:
    """The file or module, which is empty for a registered model, and the name."""
    if reference.lower().endswith(".py"):
        return reference, ""
    place, _, name = reference.rpartition(":")
    return place, name


def _import_file(file: Path) -> types.ModuleType:
    if not file.is_file():
        raise ValueError(f"There is no file {file}.")
    return _executed(file, file.read_bytes())


@functools.cache
def _executed(file: Path, code: bytes) -> types.ModuleType:
    """The file as a module, under a name that hides no other, and able to import its neighbours."""
    module = types.ModuleType(f"torchfvi_model_{hashlib.sha256(bytes(file)).hexdigest()[:12]}")
    module.__file__, sys.modules[module.__name__] = str(file), module
    _users_files.add(str(file))
    _search(file.parent)
    exec(compile(code, file, "exec"), vars(module))
    # The model's class may live in a neighbour that the file has imported.
    for kind in vars(module).values():
        if _is_model(kind) and (found := _file_of(kind)) and file.parent == Path(found).parent:
            _users_files.add(found)
    return module


def _import_module(name: str) -> types.ModuleType:
    _search(Path.cwd())
    if not all(part.isidentifier() for part in name.split(".")):
        raise ValueError(f"{name!r} is neither a module nor a file that ends in .py.")
    spec = importlib.util.find_spec(name)
    if spec is not None and spec.origin is not None:
        _users_files.add(spec.origin)
    return importlib.import_module(name)


def _search(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))  # Last, so that a stray random.py there breaks nothing.


def _file_of(kind: type) -> str | None:
    return getattr(sys.modules.get(kind.__module__), "__file__", None)


def _is_model(thing: Any) -> bool:
    return isinstance(thing, type) and issubclass(thing, SDP)


def _own_names(module: types.ModuleType) -> Iterable[str]:
    return (
        name
        for name, thing in vars(module).items()
        if getattr(thing, "__module__", None) == module.__name__ or isinstance(thing, Registration)
    )


def _only_model(module: types.ModuleType, place: str) -> str:
    names = [name for name in _own_names(module) if _is_model(getattr(module, name))]
    if len(names) != 1:
        found = f"the models {', '.join(names)}" if names else "no subclass of torchfvi.SDP"
        raise ValueError(f"{place} defines {found}. Name the model, as in {Path(place).name}:Name.")
    return names[0]


def _check_parameters(owner: str, make: Callable[..., Any], given: Mapping[str, Any]) -> None:
    require_parameters(owner, make, given)
    signature = inspect.signature(make)
    declared = signature.parameters
    for name in given.keys() & declared.keys():
        # Python would take the text "flase" as true, and repeat "0,5" where it is multiplied.
        if isinstance(declared[name].default, int | float) and isinstance(given[name], str):
            raise ValueError(
                f"The {name} of {owner} must be such as {declared[name].default}, "
                f"not {given[name]!r}."
            )
    try:
        signature.bind(**given)
    except TypeError as error:
        raise ValueError(f"{owner} is {error}. Give it as -p NAME=VALUE.") from None
