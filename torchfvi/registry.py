"""Models by name. A package offers its own through the entry-point group `torchfvi.models`.

Each entry point names a list of `Registration`s.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from importlib import metadata
from typing import Any

from torchfvi.errors import suggestion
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


@functools.cache
def registrations() -> dict[str, Registration]:
    """Every registered model, by name."""
    points = metadata.entry_points(group=GROUP)
    return {entry.name: entry for point in points for entry in point.load()}


def lookup(name: str) -> Registration:
    """The registration of `name`. The version may be left out where there is only one."""
    known = registrations()
    bare = name.removeprefix("torchfvi/")
    matches = [bare] if bare in known else [n for n in known if n.rpartition("-v")[0] == bare]
    if len(matches) != 1:
        raise ValueError(f"There is no registered model {name!r}. {suggestion(bare, known)}")
    return known[matches[0]]
