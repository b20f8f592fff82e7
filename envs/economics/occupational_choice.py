"""Keane and Wolpin's (1994) choice of schooling and occupation, with their first parameters."""

from typing import Any

import torch
from torch import distributions as dist

import torchfvi as fvi


class OccupationalChoice(fvi.SDP):
    """Each year, one of two jobs, school or home, once a normal shock to each has been seen.

    Log wages rise with schooling and with experience in the jobs `a` and `b`. School costs
    `tuition` from the 13th year on, and 4,000 to return to, and ends with the 20th.
    """

    def __init__(self, years: int = 40, beta: float = 0.95, tuition: float = 0.0) -> None:
        states = {
            "experience": fvi.Discrete(years + 1, size=2),
            "schooling": fvi.Discrete(range(10, 21)),
            "enrolled": fvi.Discrete(2),
            "luck": fvi.IID(dist.Normal(torch.zeros(4), 1.0)),
        }
        actions = {"choice": fvi.Discrete(["a", "b", "school", "home"])}
        super().__init__(states=states, actions=actions, discount=beta, horizon=years)
        self.years, self.tuition = years, tuition

    def initial_state(self) -> dict[str, Any]:
        return {"experience": 0, "schooling": 10, "enrolled": 1}

    def transition(self, x: Any, a: Any, u: Any) -> fvi.Transition:
        (in_a, in_b), luck, s = x.experience.unbind(-1), x.luck.unbind(-1), x.schooling
        skill_a = 9.21 + 0.038 * s + (0.033 - 0.0005 * in_a) * in_a
        skill_b = 8.48 + 0.07 * s + (0.022 - 0.0005 * in_a) * in_a + (0.067 - 0.001 * in_b) * in_b
        fees = torch.where(s < 20, self.tuition * (s >= 12) + 4000.0 * (1 - x.enrolled), torch.inf)
        is_a, is_b, studies = (a.choice == name for name in ("a", "b", "school"))
        wage = torch.where(is_a, skill_a + 0.2 * luck[0], skill_b + 0.25 * luck[1]).exp()
        taste = torch.where(studies, 1500 * luck[2] - fees, 17750 + 1500 * luck[3])
        state = {
            "experience": [own.clamp(max=self.years) for own in (in_a + is_a, in_b + is_b)],
            "schooling": (s + studies).clamp(max=20),
            "enrolled": studies,
        }
        return fvi.Transition(state, torch.where(is_a | is_b, wage, taste))
