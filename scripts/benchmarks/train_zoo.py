"""Train the zoo's baseline on each classic control environment, and keep it with its time.

Training takes far longer than any other benchmark, so it is a step of its own.
"""

import argparse
import functools
import json
from pathlib import Path

import gymnasium

from torchfvi.rl.baselines import Agent, Recipe
from torchfvi_envs.control.zoo import ZOO


def train(name: str, folder: Path) -> None:
    """Write `<name>.zip`, the trained agent, and `<name>.json`, what its training cost."""
    agent = Agent(Recipe(**ZOO[name]), functools.partial(gymnasium.make, name), seed=0)
    agent.train()
    cost = {"seconds": agent.seconds, "samples": agent.samples}
    agent.network.save(folder / f"{name}.zip")
    (folder / f"{name}.json").write_text(json.dumps(cost))
    print(name, cost, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for name in ZOO:
        train(name, arguments.folder)
