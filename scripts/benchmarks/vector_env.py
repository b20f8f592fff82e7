"""Steps a second of SDPVectorEnv, against SyncVectorEnv over Gymnasium's own Pendulum."""

import gymnasium
from measure import measure, print_table

import torchfvi  # noqa: F401 (registers the environments)

STEPS = 201
"""One whole episode and the step that resets it."""


def rate(name: str, count: int, mode: str) -> float:
    envs = gymnasium.make_vec(name, count, vectorization_mode=mode)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    actions = [envs.action_space.sample() for _ in range(STEPS)]

    def episode() -> None:
        for action in actions:
            envs.step(action)

    return count * STEPS / measure(episode, 0.5).seconds


def row(count: int) -> list[str]:
    ours = rate("torchfvi/Pendulum-v1", count, "vector_entry_point")
    theirs = rate("Pendulum-v1", count, "sync")
    return [f"{count:,}", f"{ours:,.0f}", f"{theirs:,.0f}", f"{ours / theirs:.3g}×"]


def one_step(name: str) -> float:
    """The seconds of a step of a single environment, without wrappers."""
    env = gymnasium.make(name).unwrapped
    env.reset(seed=0)
    action = env.action_space.sample()
    return measure(lambda: [env.step(action) for _ in range(1000)], 0.5).seconds / 1000


if __name__ == "__main__":
    ours, theirs = one_step("torchfvi/Pendulum-v1"), one_step("Pendulum-v1")
    print(f"One step of SDPEnv takes {ours * 1e6:.0f} us, and Gymnasium's {theirs * 1e6:.0f} us.\n")
    print_table(
        ["Environments", "SDPVectorEnv, steps/s", "SyncVectorEnv, steps/s", "Ratio"],
        (row(count) for count in (1, 64, 1024)),
    )
