"""Train the zoo's baseline on each classic control environment, and keep it with its time.

Training takes far longer than any other benchmark, so it is a step of its own.
"""

import argparse
import copy
import json
import time
from pathlib import Path

import stable_baselines3 as sb3
from stable_baselines3.common.env_util import make_vec_env

from torchfvi_envs.control.zoo import ZOO


def train(name: str, folder: Path) -> None:
    """Write `<name>.zip`, the trained agent, and `<name>.json`, what its training cost."""
    entry = ZOO[name]
    env = make_vec_env(name, n_envs=entry.get("environments", 1), seed=0)
    algorithm = getattr(sb3, entry["algorithm"])
    agent = algorithm("MlpPolicy", env, seed=0, device="cpu", **copy.deepcopy(entry["settings"]))
    start = time.perf_counter()
    agent.learn(entry["steps"])
    cost = {"seconds": time.perf_counter() - start, "samples": agent.num_timesteps}
    agent.save(folder / f"{name}.zip")
    (folder / f"{name}.json").write_text(json.dumps(cost))
    print(name, cost, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for name in ZOO:
        train(name, arguments.folder)
