import pytest
import torch
from scipy import stats

import torchfvi as fvi
from tests.small_models import model_of
from torchfvi.accuracy.tails import TailedQuadrature, TailedSobol


def dike(flooded, chance, **shocks):
    """Insuring costs 10, and the expected loss is 30."""
    return model_of(
        {"s": fvi.Discrete(1)},
        {"insure": fvi.Discrete(2)},
        lambda x, a, u: ({"s": x.s}, -torch.where(a.insure == 1, 10, 30 / chance * flooded(u))),
        0.9,
        shocks=lambda x, a: shocks,
    )


NORMAL, RAIN = stats.norm(), stats.gamma(2.0)
DIKES = {
    "four deviations": dike(lambda u: u.e > 4, NORMAL.sf(4), e=NORMAL),
    "six, downwards": dike(lambda u: u.e < -6, NORMAL.sf(6), e=NORMAL),
    "skewed": dike(lambda u: u.e > 17, RAIN.sf(17), e=RAIN),
    "two together": dike(lambda u: u.e + u.f > 6, NORMAL.sf(6 / 2**0.5), e=NORMAL, f=NORMAL),
}


@pytest.mark.parametrize("sampler", [fvi.Sobol(256), fvi.MonteCarlo(100), fvi.Quadrature(5)])
@pytest.mark.parametrize("name", DIKES)
def test_the_estimate_sees_a_loss_that_no_draw_of_the_solve_met(name, sampler):
    solution = fvi.solve(DIKES[name], sampler=sampler)
    estimate, error = fvi.estimate_error(solution), float(solution.value([0])) + 100
    assert error == pytest.approx(100)
    assert error <= estimate.value_error < 10 * error
    assert "more draws" in estimate.advice


def test_the_estimate_says_how_far_it_looked():
    estimate = fvi.estimate_error(fvi.solve(dike(lambda u: u.e > 9, NORMAL.sf(9), e=NORMAL)))
    assert "shocks rarer than about 1e-12" in estimate.note and "Nothing" not in estimate.advice


def test_a_model_that_fails_far_out_is_probed_as_far_as_it_holds():
    model = model_of(
        {"s": fvi.Discrete(1)},
        {"i": fvi.Discrete(1)},
        lambda x, a, u: ({"s": x.s}, u.income.log()),
        shocks=lambda x, a: {"income": stats.norm(6, 1)},
    )
    estimate = fvi.estimate_error(fvi.solve(model))
    assert estimate.value_error < 0.05 and "3e-07, where the model gives NaN" in estimate.note


@pytest.mark.parametrize("height", [0.0, 2.0, 4.0, 6.0])
def test_the_weights_are_the_chances_of_the_tails(height):
    rules = TailedSobol(4096, 7.0).weighted(3, 0), TailedQuadrature(512, 7.0).rule(False)
    for (scores, weights), doubt in zip(rules, (0.15, 0.5), strict=True):
        beyond = scores.view(len(weights), -1)[:, -1] > height
        assert float(weights @ beyond.double()) == pytest.approx(NORMAL.sf(height), rel=doubt)
