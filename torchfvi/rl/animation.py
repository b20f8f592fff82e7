"""An episode as an animated picture."""

import os
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

from torchfvi.errors import require_count, require_positive
from torchfvi.files import atomic
from torchfvi.model.registry import lookup
from torchfvi.model.sdp import SDP
from torchfvi.rl.env import SDPEnv, episodes_of
from torchfvi.simulation.evaluation import evaluate
from torchfvi.solution.handle import record_of
from torchfvi.solution.policy import Policy
from torchfvi.solution.solution import Solution

_FORMATS = {".gif": "GIF", ".png": "PNG", ".webp": "WEBP"}
_MOST_FRAMES = 100_000
_DEFAULT_STEPS = 200


def save_animation(
    policy: Any,
    env: Any,
    path: str | os.PathLike[str],
    *,
    steps: int | None = None,
    seed: int = 0,
    fps: float | None = None,
) -> None:
    """Save one episode of `policy` as a .gif, or as an animated .png or .webp.

    Args:
        policy: Whatever `evaluate` takes.
        env: An SDP, a registered name, or an environment made with render_mode="rgb_array".
            None is the policy's own model.
        path: The file, which is written whole or not at all.
        steps: The most steps. Default: the time limit or the horizon, or else 200.
        seed: For `reset`.
        fps: Frames a second. Default: the environment's.
    """
    kind = _FORMATS.get(Path(path).suffix.lower())
    if kind is None:
        raise ValueError(f"An animation's name must end in {', '.join(_FORMATS)}, unlike {path}.")
    from PIL import Image  # Here, so that `import torchfvi` stays light.

    film = _Film(_rendering(env, policy))
    fps = require_positive("fps", film.metadata.get("render_fps", 30) if fps is None else fps)
    length = _limit(film) or _DEFAULT_STEPS if steps is None else require_count("steps", steps)
    require_count("The number of frames", min(length, _limit(film) or length), most=_MOST_FRAMES)
    evaluate(policy, film, 1, length, seed)
    first, *rest = map(Image.fromarray, film.frames)
    with atomic(path) as temporary:
        first.save(temporary, kind, save_all=True, append_images=rest, duration=1000 / fps, loop=0)


class _Film(gymnasium.Wrapper):
    """Keeps a frame of every state."""

    def reset(self, **options: Any) -> Any:
        result = self.env.reset(**options)
        self.frames = [np.array(self.env.render())]
        return result

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        self.frames.append(np.array(self.env.render()))
        return result


def _rendering(env: Any, policy: Any) -> gymnasium.Env:
    if env is None and isinstance(policy, Solution | Policy):
        env = record_of(policy).problem.model
    if isinstance(env, str):
        limit = lookup(env).max_episode_steps
        return SDPEnv(env, max_episode_steps=limit, render_mode="rgb_array")
    if isinstance(env, SDP):
        return SDPEnv(env, render_mode="rgb_array")
    if isinstance(env, gymnasium.Env) and env.render_mode == "rgb_array":
        return env
    raise ValueError(
        "An animation needs an SDP, a registered name, or an environment made with "
        f'render_mode="rgb_array", not {env!r}.'
    )


def _limit(env: gymnasium.Env) -> int | None:
    limit = None if env.spec is None else env.spec.max_episode_steps
    if not limit and isinstance(env.unwrapped, SDPEnv):
        limit = episodes_of(env.unwrapped).limit or env.unwrapped.model.horizon
    return limit
