"""Where a command's model comes from: a registered name, or the user's own file or module."""

import functools
import hashlib
import importlib.util
import inspect
import numbers
import os
import re
import sys
import types
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import gymnasium

from torchfvi.cli.literals import read_value, refuse_thousands
from torchfvi.errors import require_parameters, suggestion, warn
from torchfvi.model.registry import Registration, lookup
from torchfvi.model.sdp import SDP
from torchfvi.rl.from_env import copied
from torchfvi.rl.twins import EnvMaker

_users_files: set[str] = set()


def is_users(filename: str) -> bool:
    """Whether a model was loaded from this file."""
    return filename in _users_files


@dataclass(frozen=True)
class ModelSource:
    """A model as the command line names it. It holds only text, so it can be saved or pickled.

    Attributes:
        reference: A registered name or id, "path/to/file.py:Name" or "package.module:Name".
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
        return {name: self._read(name, text) for name, text in self.texts.items()}

    def _read(self, name: str, text: str) -> Any:
        if self.takes_text(name):
            return read_value(text, as_text=True)
        value, declared = read_value(text), self._declared(name)
        if not isinstance(value, tuple) or text.strip().startswith("("):
            return value
        if _is_single(declared):
            raise ValueError(
                f"The {name} of {self.name} is one value, and the comma makes {text!r} a list. "
                "Write a number as 1000.5; to solve for several, use sweep with --vary."
            )
        refuse_thousands(name, text)
        if not _annotated(declared) and not isinstance(getattr(declared, "default", 0), Collection):
            warn(
                f"The comma makes {name}={text} the list {list(value)}. Write a list in brackets, "
                "and a number as 1000.5."
            )
        return value

    def _declared(self, name: str) -> inspect.Parameter | None:
        return inspect.signature(self.registration.make).parameters.get(name)

    def takes_text(self, name: str) -> bool:
        """Whether the model declares a parameter as a `str`."""
        return _annotated(self._declared(name)) == {"str"}

    @property
    def registration(self) -> Registration:
        """The model's own, or for a user's model one that recommends nothing."""
        place, name = _split(self.reference)
        if not place:
            return lookup(name)
        module = _import_module(place) if self.file is None else _import_file(self.file)
        name = name or _only_model(module, place)
        if not hasattr(module, name) and name in gymnasium.registry:
            return lookup(name)
        if not hasattr(module, name):
            raise ValueError(f"{place} has no {name!r}. {suggestion(name, _own_names(module))}")
        target = getattr(module, name)
        if isinstance(target, Registration):
            return target
        if isinstance(target, gymnasium.Env):
            return EnvMaker(functools.partial(copied, target), lambda: target).registration(name)
        if _gives_env(target):
            return EnvMaker(target).registration(name)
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
                "subclass of torchfvi.SDP or gymnasium.Env, an instance of one, or a function that "
                "returns one."
            )
        return model

    def bound(self) -> Registration:
        """The registration of the model with the parameters that were typed."""
        registration = self.registration
        if isinstance(registration.make, EnvMaker):
            _check_parameters(registration.name, registration.make, self.parameters)
            return replace(registration, make=registration.make.given(self.parameters))
        # Gymnasium's own environment would not have any other parameter.
        twin = registration.twin_of if set(self.texts) <= {"discount"} else None
        return replace(registration, make=self.make, twin_of=twin)

    def recommended(self, model: SDP) -> dict[str, Any]:
        """The recommended keywords of `solve` for a model that `make` built."""
        return self.registration.settings_for(model)


def _annotated(declared: inspect.Parameter | None) -> set[str]:
    """The names of the types that a parameter is declared with."""
    if declared is None or declared.annotation is declared.empty:
        return set()
    names = re.findall(r"\w+", inspect.formatannotation(declared.annotation))
    return set(names) - {"Optional", "Union", "None"}


def _is_single(declared: inspect.Parameter | None) -> bool:
    """Whether a parameter is one number or truth value, by its annotation or else its default."""
    kinds = _annotated(declared) - {"torch", "Tensor"}
    if kinds and kinds != {"Any"}:
        return kinds <= {"bool", "int", "float"}
    return isinstance(getattr(declared, "default", None), numbers.Number)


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


def _is_env(thing: Any) -> bool:
    return isinstance(thing, type) and issubclass(thing, gymnasium.Env)


def _gives_env(target: Any) -> bool:
    """A function is only called to find out if its file has to do with Gymnasium."""
    if not inspect.isfunction(target):
        return _is_env(target)
    around = target.__globals__.values()
    return any(thing is gymnasium or _is_env(thing) for thing in around) and _returns_env(target)


@functools.cache
def _returns_env(function: Callable[..., Any]) -> bool:
    try:
        return isinstance(function(), gymnasium.Env)
    except TypeError:
        return False


def _own_names(module: types.ModuleType) -> Iterable[str]:
    return (
        name
        for name, thing in vars(module).items()
        if getattr(thing, "__module__", None) == module.__name__ or isinstance(thing, Registration)
    )


def _only_model(module: types.ModuleType, place: str) -> str:
    names = [name for name in _own_names(module) if _is_model(getattr(module, name))]
    names = names or [name for name in _own_names(module) if _is_env(getattr(module, name))]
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
        default = declared[name].default
        is_typical = isinstance(default, int | float)
        if isinstance(given[name], str) and (is_typical or _is_single(declared[name])):
            wanted = f"such as {default}" if is_typical else "a number, True or False"
            raise ValueError(f"The {name} of {owner} must be {wanted}, not {given[name]!r}.")
    try:
        signature.bind(**given)
    except TypeError as error:
        raise ValueError(f"{owner} is {error}. Give it as -p NAME=VALUE.") from None
