"""Models by name. A package offers its own through the entry-point group `torchfvi.models`.

Each entry point names a list of `Registration`s.
"""

import difflib
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from importlib import metadata
from typing import Any

from torchfvi.errors import suggestion, warn
from torchfvi.model.sdp import SDP

GROUP = "torchfvi.models"


@dataclass(frozen=True)
class Registration:
    """A model with a name, and the settings that suit it.

    Attributes:
        name: Such as "Growth-v0". Its Gymnasium id is "torchfvi/" and this.
        make: Builds the model from keyword parameters, all of which have defaults.
        settings: The recommended keywords of `solve`, or a function from the model to them.
        max_episode_steps: The time limit of its environment, if it needs one.
        twin_of: The id of the Gymnasium environment that it mirrors, if there is one.
        from_twin: Builds the model from that unwrapped environment, or raises ValueError.
        baseline: A tuned Stable-Baselines3 agent: "algorithm", "steps", "settings", and
            "environments" if it trains on several.
    """

    name: str
    make: Callable[..., SDP]
    settings: Mapping[str, Any] | Callable[[Any], Mapping[str, Any]] = field(default_factory=dict)
    max_episode_steps: int | None = None
    twin_of: str | None = None
    from_twin: Callable[[Any], SDP] | None = None
    baseline: Mapping[str, Any] | None = None

    def settings_for(self, model: SDP) -> dict[str, Any]:
        """The recommended keywords of `solve` for `model`, which `make` built."""
        return dict(self.settings(model) if callable(self.settings) else self.settings)


OTHERS: list[Callable[[], Mapping[str, Callable[[], Registration]]]] = []
"""Each gives further names that `lookup` takes. `rl` adds Gymnasium's ids."""


@functools.cache
def _entry_points() -> tuple[metadata.EntryPoint, ...]:
    return tuple(metadata.entry_points(group=GROUP))


def available() -> tuple[dict[str, Registration], list[str]]:
    """The models that load, by name, and a sentence on each entry point that does not.

    Nothing is kept, since a package that is half imported now will load a moment later.
    """
    known: dict[str, Registration] = {}
    faults = []
    for point in _entry_points():
        try:
            entries = list(point.load())
            if not all(isinstance(entry, Registration) for entry in entries):
                raise TypeError("it is not a list of Registrations")
        except Exception as error:
            faults.append(
                f"The models of {point.value} did not load ({type(error).__name__}: {error})."
            )
            continue
        for entry in entries:
            if known.setdefault(entry.name, entry) is not entry:
                faults.append(f"{entry.name!r} of {point.value} is left out: the name is taken.")
    return known, faults


def registrations() -> dict[str, Registration]:
    """Every registered model, by name, with a warning for each package that does not load."""
    known, faults = available()
    for fault in faults:
        warn(fault, RuntimeWarning)
    return known


def lookup(name: str) -> Registration:
    """The registration of `name`. The version may be left out where there is only one."""
    known, faults = available()
    bare = name.removeprefix("torchfvi/")
    others = {n: find for source in OTHERS for n, find in source().items() if n not in known}
    for names in (known, others):
        matches = [bare] if bare in names else [n for n in names if n.rpartition("-v")[0] == bare]
        if len(matches) == 1:
            return known.get(matches[0]) or others[matches[0]]()
    close = difflib.get_close_matches(bare, others, cutoff=0.7)
    missing = f"There is no registered model {name!r}."
    raise ValueError(" ".join([missing, suggestion(bare, [*known, *close]), *faults]))
