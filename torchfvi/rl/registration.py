"""The Gymnasium ids of the registered models."""

import contextlib

import gymnasium

from torchfvi.model.registry import available

NAMESPACE = "torchfvi"


def register_environments() -> None:
    """Give each registered model that has none yet the Gymnasium id "torchfvi/<name>"."""
    for name, registration in available()[0].items():
        if f"{NAMESPACE}/{name}" in gymnasium.registry:
            continue
        # A name that Gymnasium cannot take still works with `solve` and `SDPEnv`.
        with contextlib.suppress(gymnasium.error.Error):
            gymnasium.register(
                f"{NAMESPACE}/{name}",
                entry_point="torchfvi.rl.env:SDPEnv",
                vector_entry_point="torchfvi.rl.vector:SDPVectorEnv",
                max_episode_steps=registration.max_episode_steps,
                kwargs={"model": name},
            )
