"""From whatever `solve` accepts as a model to the SDP behind it."""

from typing import Any

import gymnasium

from torchfvi.model.registry import lookup
from torchfvi.model.sdp import SDP


def resolve_model(model: Any) -> tuple[SDP, dict[str, Any]]:
    """The SDP behind a model, a name or an environment, and the settings recommended for it."""
    if isinstance(model, str):
        registration = lookup(model)
        made = registration.make()
        return made, registration.settings_for(made)
    if isinstance(model, gymnasium.Env | gymnasium.vector.VectorEnv):
        from torchfvi.rl.twins import model_of

        return model_of(model)
    return model, {}
