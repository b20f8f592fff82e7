"""Cake eating: the smallest problem with a continuous state and action."""

from typing import Any

import torchfvi as fvi


class CakeEating(fvi.SDP):
    """Eat a cake over time with log utility. The best plan eats the share 1 − β each period.

    The cake shrinks for ever, so the box [low, 1] needs a log axis that reaches far down.
    """

    def __init__(self, beta: float = 0.96, low: float = 1e-8, log: bool = True) -> None:
        super().__init__(
            states={"cake": fvi.Interval(low, 1, log=log)},
            actions={"eat": fvi.Interval(0, 1)},
            discount=beta,
        )

    def initial_state(self) -> dict[str, Any]:
        return {"cake": 1.0}

    def action_bounds(self, x: Any, a: Any) -> dict[str, Any]:
        return {"eat": (0, x.cake)}

    def transition(self, x: Any, a: Any, u: Any) -> fvi.Transition:
        return fvi.Transition({"cake": x.cake - a.eat}, reward=a.eat.log())
