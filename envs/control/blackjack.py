"""Gymnasium's Blackjack-v1, whose deck is infinite."""

import functools
import itertools
from typing import Any, Self

import torch
from gymnasium import spaces
from torch import Tensor

import torchfvi as fvi
from torchfvi.solution.interface import Interface

_CARDS = {card: (4 if card == 10 else 1) / 13 for card in range(1, 11)}
_SOFT, _NATURAL, _BUST = 100, 221, 22
_ENDINGS = [0, 17, 18, 19, 20, 21, _NATURAL]
"""What the dealer stops with. A bust counts as nothing."""


class Blackjack(fvi.SDP):
    """Stick or hit, against a dealer who draws to 17.

    `hand` is the player's total, plus 100 with a usable ace, or 221 for a natural. With `sab`, a
    natural beats any other 21. Without it, `natural` makes one that wins pay 1.5.
    """

    def __init__(self, natural: bool = False, sab: bool = True, discount: float = 0.99) -> None:
        hands = [*range(4, _BUST + 1), *range(_SOFT + 12, _SOFT + 22), _NATURAL]
        super().__init__(
            states={"hand": fvi.Discrete(hands), "dealer": fvi.Discrete(range(1, 11))},
            actions={"hit": fvi.Discrete(2)},
            discount=discount,
        )
        self.natural, self.sab = bool(natural), bool(sab)
        endings = [_endings((card,)) for card in _CARDS]
        self.endings = torch.tensor(endings, dtype=torch.float64)
        self._interface = Interface(
            spaces.Tuple([spaces.Discrete(count) for count in (32, 11, 2)]),
            spaces.Discrete(2),
            "by its twin in torch",
            labels=["total", "dealer", "usable_ace"],
        )

    @classmethod
    def like(cls, env: Any) -> Self:
        """The twin of Gymnasium's own environment, as it is now set."""
        return cls(env.natural, env.sab)

    def initial_state(self) -> dict[str, Any]:
        pairs = list(itertools.product(_CARDS, _CARDS))
        chances = [_CARDS[first] * _CARDS[second] for first, second in pairs]
        return {"hand": fvi.Empirical(list(map(_hand, pairs)), chances), "dealer": _card()}

    def shocks(self, x: Any, a: Any) -> dict[str, Any]:
        return {"card": _card(), "ending": fvi.Empirical(_ENDINGS, self.endings[x.dealer - 1])}

    def transition(self, x: Any, a: Any, u: Any) -> fvi.Transition:
        total, soft = x.hand % _SOFT, x.hand > _SOFT
        least = total - 10 * soft.long() + u.card
        usable = (soft | (u.card == 1)) & (least <= 11)
        drawn = torch.where(usable, least + 10 + _SOFT, least.clamp(max=_BUST))
        score = (torch.where(total == _BUST, 0, total) - u.ending % _SOFT).sign().double()
        if self.sab:
            score = torch.where((x.hand == _NATURAL) & (u.ending != _NATURAL), 1.0, score)
        elif self.natural:
            score = torch.where(x.hand == _NATURAL, 1.5 * score, score)
        hit, bust = a.hit == 1, drawn == _BUST
        state = {"hand": torch.where(hit, drawn, x.hand), "dealer": x.dealer}
        return fvi.Transition(state, torch.where(hit, -bust.double(), score), bust | ~hit)

    def observe(self, x: Any) -> list[Tensor]:
        return [x.hand % _SOFT, x.dealer, (x.hand > _SOFT).long()]

    def state_from(self, observation: Tensor) -> dict[str, Tensor]:
        """A natural looks like any other soft 21, and is played like one."""
        total, dealer, ace = observation.unbind(-1)
        return {"hand": total.clamp(max=_BUST) + _SOFT * ace, "dealer": dealer}

    def observation_bounds(self) -> tuple[list[int], list[int]]:
        return [0, 0, 0], [31, 10, 1]


def _card() -> fvi.Empirical:
    return fvi.Empirical(list(_CARDS), list(_CARDS.values()))


def _hand(cards: tuple[int, ...]) -> int:
    if sorted(cards) == [1, 10]:
        return _NATURAL
    return sum(cards) + (10 + _SOFT) * (1 in cards and sum(cards) <= 11)


@functools.cache
def _endings(cards: tuple[int, ...]) -> list[float]:
    """The chance of each ending, for a dealer who holds these cards."""
    hand = _hand(cards)
    if (total := hand % _SOFT) >= 17:
        ending = hand if hand == _NATURAL else total * (total <= 21)
        return [float(ending == listed) for listed in _ENDINGS]
    later = {card: _endings(tuple(sorted((*cards, card)))) for card in _CARDS}
    return [sum(_CARDS[card] * later[card][k] for card in _CARDS) for k in range(len(_ENDINGS))]
