"""Leaving out the actions that trail changes neither the best value nor how ties break."""

import pytest
import torch

from torchfvi.bellman.action_elimination import Shortlist
from torchfvi.bellman.sparse import Matrix

STATES, ACTIONS = 300, 20


@pytest.mark.parametrize("seed", range(4))
def test_the_shortlist_finds_the_first_best_action(seed):
    random = torch.Generator().manual_seed(seed)

    def whole(high, *shape):
        """Whole numbers, so that sums are exact and ties are many."""
        return torch.randint(high, shape, generator=random).double()

    reward, carry = whole(40, STATES, ACTIONS), torch.full((1, 1), 0.5, dtype=torch.float64)
    successors = whole(STATES, STATES * ACTIONS, 1)
    matrix = Matrix.from_entries(successors.int(), torch.ones_like(successors), STATES)

    def q(values):
        return reward + carry * (matrix @ values).view(STATES, ACTIONS)

    reference = whole(10, STATES)
    shortlist = Shortlist(reference, q(reference), *q(reference).max(1), conserves=True)
    for reach in (1, 5, 3):
        values = reference + 100 + whole(reach, STATES)
        best, action = shortlist.best(reward, carry, matrix, values)
        assert torch.equal(best, q(values).amax(1))
        assert torch.equal(action, q(values).argmax(1))
    assert (action != shortlist.leader).any()
    assert shortlist.best(reward, carry, matrix, whole(100, STATES)) is None
