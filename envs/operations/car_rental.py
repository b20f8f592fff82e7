"""Jack's car rental, from Sutton and Barto's Reinforcement Learning."""

from typing import Any

import torch
from torch.distributions import Poisson

import torchfvi as fvi


class CarRental(fvi.SDP):
    """Jack's car rental: move cars between two lots overnight, to meet Poisson requests.

    `moved` counts the cars that go from the first lot to the second. Cars come back after the
    day's rentals, and any beyond a lot's `capacity` are lost.
    """

    def __init__(
        self,
        capacity: int = 20,
        max_move: int = 5,
        rent: float = 10.0,
        move_cost: float = 2.0,
        beta: float = 0.9,
    ) -> None:
        super().__init__(
            states={"first": fvi.Discrete(capacity + 1), "second": fvi.Discrete(capacity + 1)},
            actions={"moved": fvi.Discrete(range(-max_move, max_move + 1))},
            discount=beta,
        )
        self.capacity, self.rent, self.move_cost = capacity, rent, move_cost

    def initial_state(self) -> dict[str, Any]:
        return dict.fromkeys(self.states, self.capacity // 2)

    def shocks(self, x: Any, a: Any) -> dict[str, Any]:
        means = {"asked1": 3.0, "asked2": 4.0, "returned1": 3.0, "returned2": 2.0}
        return {name: Poisson(mean) for name, mean in means.items()}

    def action_bounds(self, x: Any, a: Any) -> dict[str, Any]:
        return {"moved": (-x.second, x.first)}

    def transition(self, x: Any, a: Any, u: Any) -> fvi.Transition:
        first, rented1 = self.day(x.first - a.moved, u.asked1, u.returned1)
        second, rented2 = self.day(x.second + a.moved, u.asked2, u.returned2)
        reward = self.rent * (rented1 + rented2) - self.move_cost * a.moved.abs()
        return fvi.Transition({"first": first, "second": second}, reward)

    def day(self, cars: Any, asked: Any, returned: Any) -> tuple[Any, Any]:
        """One lot's cars in the evening, and how many it rented out."""
        cars = cars.clamp(max=self.capacity)
        rented = torch.minimum(cars, asked)
        return (cars - rented + returned).clamp(max=self.capacity), rented
