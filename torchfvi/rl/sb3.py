"""For Stable-Baselines3, which importing this module needs: a `VecEnv`, and a callback."""

from typing import TYPE_CHECKING, Any

import numpy as np

from torchfvi.errors import require_count
from torchfvi.model.registry import Registration, lookup
from torchfvi.model.sdp import SDP
from torchfvi.rl.baselines import library
from torchfvi.rl.vector import SDPVectorEnv
from torchfvi.simulation.regret import Regret, regret
from torchfvi.solution.solution import Solution

if TYPE_CHECKING:
    from stable_baselines3.common.callbacks import BaseCallback
    from stable_baselines3.common.vec_env import VecEnv
else:
    BaseCallback = library(".common.callbacks").BaseCallback
    VecEnv = library(".common.vec_env").VecEnv


class SDPVecEnv(VecEnv):
    """`SDPVectorEnv` as Stable-Baselines3's `VecEnv`. It takes the same arguments.

    A registered model has its registered time limit, unless `max_episode_steps` is given. An
    episode's last `info` has what a `Monitor` would put there.
    """

    def __init__(self, model: SDP | Registration | str, num_envs: int = 1, **options: Any) -> None:
        model = lookup(model) if isinstance(model, str) else model
        if isinstance(model, Registration):
            options.setdefault("max_episode_steps", model.max_episode_steps)
        count = require_count("num_envs", num_envs)
        self.envs = envs = SDPVectorEnv(model, count, autoreset_mode="SameStep", **options)
        super().__init__(count, envs.single_observation_space, envs.single_action_space)
        self._returns, self._lengths = np.zeros(count), np.zeros(count, dtype=int)

    def reset(self) -> np.ndarray:
        seeds: Any = self._seeds
        observations, _ = self.envs.reset(seed=seeds, options=self._options[0])
        self._reset_seeds()
        self._reset_options()
        self._returns[:], self._lengths[:] = 0, 0
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        observations, rewards, terminated, truncated, info = self.envs.step(self._actions)
        self._returns += rewards
        self._lengths += 1
        ended = terminated | truncated
        infos: list[dict[str, Any]] = [{} for _ in ended]
        for i in np.flatnonzero(info.get("_discount", ())):
            infos[i]["discount"] = float(info["discount"][i])
        for i in np.flatnonzero(ended):
            infos[i] |= {
                "terminal_observation": info["final_obs"][i],
                "TimeLimit.truncated": not terminated[i],
                "episode": {"r": float(self._returns[i]), "l": int(self._lengths[i])},
            }
        self._returns[ended], self._lengths[ended] = 0, 0
        return observations, rewards.astype(np.float32), ended, infos

    def close(self) -> None:
        self.envs.close()

    def get_images(self) -> Any:
        return self.envs.render()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self.envs, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        setattr(self._whole(indices), attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> Any:
        return [getattr(self._whole(indices), method_name)(*args, **kwargs)] * self.num_envs

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        is_monitor = wrapper_class is library(".common.monitor").Monitor
        return [is_monitor for _ in self._get_indices(indices)]

    def _whole(self, indices: Any) -> SDPVectorEnv:
        if len(set(self._get_indices(indices))) < self.num_envs:
            raise ValueError("All episodes share one model, so none can be changed on its own.")
        return self.envs


class RegretCallback(BaseCallback):
    """Measures the agent's `regret` as training starts, `every` so many samples, and at the end.

    It goes to the agent's logger, and so to its TensorBoard run, under "regret/". The other
    arguments are those of `regret`, whose episodes are the same each time.

    Attributes:
        history: The samples so far and the `Regret`, for each measurement.
    """

    def __init__(
        self,
        solution: Solution,
        every: int = 10_000,
        episodes: int = 100,
        steps: int | None = None,
        seed: int = 0,
        *,
        env: Any = None,
    ) -> None:
        super().__init__()
        self.every, self.history = require_count("every", every), list[tuple[int, Regret]]()
        self._regret = lambda: regret(self.model, solution, episodes, steps, seed, env=env)

    def _on_training_start(self) -> None:
        self._measure()

    def _on_step(self) -> bool:
        if self.num_timesteps // self.every > self.history[-1][0] // self.every:
            self._measure()
        return True

    def _on_training_end(self) -> None:
        self._measure()

    def _measure(self) -> None:
        found = self._regret()
        self.history.append((self.num_timesteps, found))
        self.logger.record("regret/mean", found.mean)
        self.logger.record("regret/standard_error", found.standard_error)
        self.logger.record("regret/return", found.evaluation.mean)
        self.logger.record("regret/discounted_return", found.evaluation.discounted_mean)
        if found.critic is not None:
            self.logger.record("regret/critic_error", np.abs(found.critic - found.values).mean())
        self.logger.dump(self.num_timesteps)
