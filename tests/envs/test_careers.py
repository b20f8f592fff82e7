"""Keane and Wolpin's model against the figures of their paper and its working version."""

import pytest
from pytest import approx

import torchfvi as fvi
from tests.envs.recommended import solved

SHARES = {
    0: [0.386, 0.116, 0.490, 0.008],
    9: [0.355, 0.501, 0.126, 0.018],
    19: [0.277, 0.695, 0.016, 0.012],
    39: [0.230, 0.758, 0.000, 0.012],
}
"""By period, of 1,000 people, so that two standard errors are up to 0.032."""


def careers(**parameters):
    return fvi.simulate(solved("OccupationalChoice-v0", **parameters), episodes=10_000)


@pytest.fixture(scope="module")
def people():
    return careers()


def test_the_shares_of_each_choice(people):
    for t, published in SHARES.items():
        shares = people["choice"][:, t].bincount(minlength=4) / 10_000
        assert shares.tolist() == approx(published, abs=0.032)


def test_the_effect_of_a_tuition_subsidy(people):
    """Theirs are means over 40 samples of 100 people, which spread by 0.18, 0.94 and 0.89."""
    helped = careers(tuition=-500.0)
    years = {
        name: (helped[name] - people[name])[:, -1].double().mean(0).tolist()
        for name in ("schooling", "experience")
    }
    assert years["schooling"] == approx(1.44, abs=0.1)
    assert years["experience"] == approx([-3.43, 2.19], abs=0.4)
