"""The expansive comparison."""

import numpy as np
import pytest

import torchfvi as fvi
from tests.small_models import Growth, close, model_of, one_shot, solve


def solve_with_warning(model, approximator, **options):
    with pytest.warns(UserWarning, match="nothing is guaranteed"):
        return solve(model, approximator=approximator, **options)


def test_it_is_the_least_squares_polynomial():
    model = one_shot(lambda x, a: (x.s - 0.3).abs(), {"i": fvi.Discrete(1)})
    solution, line = solve_with_warning(model, fvi.Chebyshev(4)), np.linspace(0, 1, 9)
    nodes = solution.nodes[:, 0].numpy()
    close(solution.value(line), np.polyval(np.polyfit(nodes, np.abs(nodes - 0.3), 4), line), 1e-10)


def test_it_converges_on_a_smooth_problem():
    model, y = Growth(discount=0.8), np.array([0.1, 1, 3])
    solution = solve_with_warning(model, fvi.Chebyshev(3), sampler=fvi.Quadrature(5))
    close(solution.value(y), model.exact_value(y), 1e-4)


@pytest.mark.parametrize("method", ["policy", "value"])
def test_divergence_is_raised(method):
    """Tsitsiklis and Van Roy's trap: each state leads to the end where a fitted line overshoots."""
    model = model_of(
        {"s": fvi.Interval(0, 1)},
        {"i": fvi.Discrete(1)},
        lambda x, a, u: ({"s": 1.0 * (x.s > 0.5)}, x.s),
        0.95,
    )
    with pytest.raises(fvi.ConvergenceError, match="diverged") as caught:
        solve_with_warning(model, fvi.Chebyshev(1, 20), method=method)
    history = caught.value.solution.history
    assert history[-1] > 100 * history[0]
    close(solve(model, approximator=fvi.Linear(20)).value([0, 1]), [0, 20])
