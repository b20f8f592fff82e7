"""A model as a Gymnasium environment."""

from typing import Any

import gymnasium
import numpy as np
import torch

from torchfvi.model.registry import Registration
from torchfvi.model.sdp import SDP
from torchfvi.rl.episodes import Episodes, read_options
from torchfvi.rl.rendering import METADATA, Renderer


class ModelEnv:
    """What the single and the vector environment both tell of their model."""

    _episodes: Episodes

    @property
    def model(self) -> SDP:
        """The model. The environment follows it as it was when the environment was made."""
        return self._episodes.model

    @property
    def infeasible_reward(self) -> float:
        """The finite reward with which an episode ends where the model's is -inf."""
        return self._episodes.infeasible_reward

    @infeasible_reward.setter
    def infeasible_reward(self, reward: float) -> None:
        self._episodes.infeasible_reward = reward


class SDPEnv(ModelEnv, gymnasium.Env):
    """A Gymnasium environment that follows a model's own dynamics, unclamped.

    Actions are clipped into the state's bounds. Under a horizon the last step terminates, and adds
    the discounted `final_value`. `reset(options={"state": ...})` starts from a given state.
    A step whose discount is not the model's has it in `info["discount"]`.

    Args:
        model: An `SDP`, a registered name, or a `Registration`.
        max_episode_steps: A time limit, which truncates. `gymnasium.make` adds the registered one.
        infeasible_reward: Replaces a reward of -inf, which also ends the episode. The default is
            worked out from the model's rewards, so that ending an episode this way does not pay.
        render_mode: None or "rgb_array". A model draws itself if it has a method `draw(x)`.
        device: Where the model is computed.
        **parameters: For a registered model.
    """

    metadata: dict[str, Any] = METADATA

    def __init__(
        self,
        model: SDP | Registration | str,
        *,
        max_episode_steps: int | None = None,
        infeasible_reward: float | None = None,
        render_mode: str | None = None,
        device: torch.device | str = "cpu",
        **parameters: Any,
    ) -> None:
        episodes = Episodes(model, parameters, 1, max_episode_steps, infeasible_reward, device)
        self._episodes, self._terminated = episodes, False
        self.observation_space = episodes.observation_space
        self.action_space = episodes.action_space
        self.render_mode = render_mode
        self._renderer = None if render_mode is None else Renderer(episodes.problem, render_mode)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        state = read_options(options, ("state",)).get("state")
        super().reset(seed=seed)
        self._episodes.restart(self.np_random, state=state)
        self._terminated = False
        return self._show(fresh=True), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if self._terminated:
            gymnasium.logger.warn("This episode has terminated, so nothing moves. Call reset.")
            return self._show(), 0.0, True, False, {}
        reward, self._terminated, truncated, discount = self._episodes.step_alone(
            action, self.np_random
        )
        info = {} if discount == self._episodes.problem.discount else {"discount": discount}
        return self._show(), reward, self._terminated, truncated, info

    def render(self) -> Any:
        if self._renderer is None:
            gymnasium.logger.warn('To render, make the environment with render_mode="rgb_array".')
            return None
        self._episodes.x  # noqa: B018 (raises before the first reset)
        return self._renderer.picture()

    def _show(self, fresh: bool = False) -> np.ndarray | np.int64:
        if self._renderer is not None:
            self._renderer.record(self._episodes.x, fresh)
        return self._episodes.observations()[0]


def episodes_of(env: ModelEnv) -> Episodes:
    return env._episodes
