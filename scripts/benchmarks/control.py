"""Solve each classic control twin, and set it beside the zoo's baseline in Gymnasium's own world.

Given the folder that train_zoo.py filled, it also scores those agents, on the same seeds.
"""

import argparse
import functools
import json
from pathlib import Path

import gymnasium
from measure import duration, measure, print_table

import torchfvi as fvi
from torchfvi.rl.baselines import library
from torchfvi.rl.comparison import estimate
from torchfvi_envs.control.zoo import ZOO

NAMES = ("Pendulum-v1", "MountainCar-v0", "MountainCarContinuous-v0", "CartPole-v1", "Acrobot-v1")


def row(name: str, folder: Path | None) -> list[str]:
    solved = measure(functools.partial(fvi.solve, name))
    ours = fvi.evaluate(solved.result, gymnasium.make(name), episodes=100, seed=0).returns
    cells = [name, estimate(ours), duration(solved.seconds)]
    if folder is None:
        return cells
    algorithm = ZOO[name]["algorithm"]
    agent = getattr(library(), algorithm).load(folder / f"{name}.zip", device="cpu")
    theirs = fvi.evaluate(agent, gymnasium.make(name), episodes=100, seed=0).returns
    cost = json.loads((folder / f"{name}.json").read_text())
    ratio = cost["seconds"] / solved.seconds
    return [
        *cells,
        f"{algorithm}, {cost['samples']:,} steps",
        estimate(theirs),
        estimate(ours - theirs),
        duration(cost["seconds"]),
        f"{ratio:,.0f}×",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    folder = parser.parse_args().folder
    header = ["Environment", "Our return", "Solve"]
    if folder is not None:
        for name in NAMES:
            if not (folder / f"{name}.json").is_file():
                parser.error(
                    f"{folder} holds no agent for {name}. Run train_zoo.py {folder} first."
                )
        header += ["Baseline", "Its return", "Our lead", "Its training", "Ratio"]
    print_table(header, (row(name, folder) for name in NAMES))
