"""Many episodes of a model, stepped by one call of its `transition`."""

import enum
from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import batch_space

from torchfvi.errors import require_count
from torchfvi.model.registry import Registration
from torchfvi.model.sdp import SDP
from torchfvi.rl.env import ModelEnv
from torchfvi.rl.episodes import Episodes, read_options
from torchfvi.rl.rendering import METADATA, Renderer

try:
    from gymnasium.vector import AutoresetMode
except ImportError:

    class AutoresetMode(enum.Enum):  # type: ignore[no-redef]
        """Gymnasium 1.0 has no names for these."""

        NEXT_STEP, SAME_STEP, DISABLED = "NextStep", "SameStep", "Disabled"


class SDPVectorEnv(ModelEnv, VectorEnv):
    """`num_envs` copies of `SDPEnv`, natively batched. `gymnasium.make_vec` builds one.

    All episodes draw from one random stream. `reset` takes the options "state" and "reset_mask".

    Args:
        model: An `SDP`, a registered name, or a `Registration`.
        num_envs: The number of episodes that run side by side.
        autoreset_mode: Gymnasium's. By default an episode that ends is reset by the next step,
            which ignores its action and pays it nothing.

    The other arguments are those of `SDPEnv`.
    """

    metadata: dict[str, Any] = METADATA | {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        model: SDP | Registration | str,
        num_envs: int = 1,
        *,
        max_episode_steps: int | None = None,
        infeasible_reward: float | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        device: torch.device | str = "cpu",
        **parameters: Any,
    ) -> None:
        self.num_envs = count = require_count("num_envs", num_envs)
        episodes = Episodes(model, parameters, count, max_episode_steps, infeasible_reward, device)
        self._episodes, self._ended = episodes, np.zeros(count, dtype=bool)
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = METADATA | {"autoreset_mode": self.autoreset_mode}
        self.single_observation_space = episodes.observation_space
        self.single_action_space = episodes.action_space
        self.observation_space = batch_space(episodes.observation_space, count)
        self.action_space = batch_space(episodes.action_space, count)
        self.render_mode = render_mode
        self._renderers = []
        if render_mode is not None:
            self._renderers = [Renderer(episodes.problem, render_mode, i) for i in range(count)]

    def reset(
        self, *, seed: int | Sequence[int] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        chosen = read_options(options, ("state", "reset_mask"))
        mask = np.asarray(chosen.get("reset_mask", np.ones(self.num_envs, dtype=bool)))
        if mask.dtype != bool or mask.shape != (self.num_envs,):
            raise ValueError(f"reset_mask must be an array of {self.num_envs} bools.")
        super().reset(seed=self._one_seed(seed))
        self._episodes.restart(self.np_random, mask, chosen.get("state"))
        self._ended = self._ended & ~mask
        return self._show(mask), {}

    def _one_seed(self, seed: Any) -> int | None:
        if seed is None or np.ndim(seed) == 0:
            return None if seed is None else require_count("seed", seed, 0)
        if len(seed) != self.num_envs:
            raise ValueError(f"Give one seed, or {self.num_envs} of them, not {len(seed)}.")
        given = [require_count("A seed", each, 0) for each in seed if each is not None]
        return int(np.random.SeedSequence(given).generate_state(1)[0]) if given else None

    def step(
        self, actions: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        episodes, fresh, info = self._episodes, self._ended, {}
        if self.autoreset_mode is AutoresetMode.DISABLED and fresh.any():
            raise gymnasium.error.ResetNeeded(
                'Some episodes have ended. Call reset(options={"reset_mask": ...}) for them.'
            )
        rewards, terminated, truncated = episodes.step(actions, self.np_random, ~fresh)
        self._ended = terminated | truncated
        own = ~fresh & (episodes.discounts != episodes.problem.discount)
        if own.any():
            info = {"discount": np.where(own, episodes.discounts, 0.0), "_discount": own}
        if self.autoreset_mode is AutoresetMode.SAME_STEP and self._ended.any():
            fresh, self._ended = self._ended, np.zeros_like(fresh)
            info |= self._final_info(fresh)
        episodes.restart(self.np_random, fresh)
        return self._show(fresh), rewards, terminated, truncated, info

    def _final_info(self, ended: np.ndarray) -> dict[str, Any]:
        last, final = self._episodes.observations(), np.full(self.num_envs, None, dtype=object)
        for i in np.flatnonzero(ended):
            final[i] = last[i]
        masks = {"_final_obs": ended.copy(), "_final_info": ended.copy()}
        return {"final_obs": final, "final_info": {}} | masks

    def render(self) -> Any:
        if not self._renderers:
            gymnasium.logger.warn('To render, make the environment with render_mode="rgb_array".')
            return None
        self._episodes.x  # noqa: B018 (raises before the first reset)
        return tuple(renderer.picture() for renderer in self._renderers)

    def _show(self, fresh: np.ndarray) -> np.ndarray:
        for renderer, restarted in zip(self._renderers, fresh, strict=False):
            renderer.record(self._episodes.x, restarted)
        return self._episodes.observations()
