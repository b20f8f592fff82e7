"""From whatever `solve` accepts as a model to the SDP behind it."""

from functools import singledispatch
from typing import Any

from torchfvi.model.registry import lookup
from torchfvi.model.sdp import SDP


@singledispatch
def resolve_model(model: Any) -> tuple[SDP, dict[str, Any]]:
    """The SDP behind `model`, and the settings recommended for it. `rl` adds environments."""
    return model, {}


@resolve_model.register
def _by_name(name: str) -> tuple[SDP, dict[str, Any]]:
    registration = lookup(name)
    made = registration.make()
    return made, registration.settings_for(made)
