"""What an agent believes its observations to be worth."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torchfvi.simulation.actors import as_trained

Critic = Callable[[Any], Any]
"""From a batch of observations to their values [N]."""


def critic_of(agent: Any) -> Critic | None:
    """That of a Stable-Baselines3 agent or policy, in the units of the environment's rewards."""
    network = getattr(agent, "policy", agent)
    parts = ("predict_values", "q_net", "critic")
    if not hasattr(network, "obs_to_tensor") or not any(hasattr(network, p) for p in parts):
        return None
    if hasattr(network, "lstm_actor"):
        return None  # Its values depend on the episode so far.

    @torch.no_grad()
    def critic(observations: Any) -> np.ndarray:
        seen = network.obs_to_tensor(as_trained(agent, observations))[0]
        if hasattr(network, "predict_values"):
            values = network.predict_values(seen)
        elif hasattr(network, "q_net"):
            values = network.q_net(seen).amax(1)
        else:
            actions = network(seen, deterministic=True)
            values = torch.cat(network.critic(seen, actions), 1).amin(1)
        return values.reshape(-1).double().cpu().numpy() * _reward_unit(agent)

    return critic


def _reward_unit(agent: Any) -> float:
    scaler = getattr(agent, "get_vec_normalize_env", lambda: None)()
    if scaler is None or not scaler.norm_reward:
        return 1.0
    return math.sqrt(scaler.ret_rms.var + scaler.epsilon)
