import pytest

import torchfvi as fvi
from torchfvi.accuracy.probes import Probes
from torchfvi.solution.handle import record_of


class Kinked(fvi.SDP):
    """The value is |y − 0.37| where the mode is 1, and straight in every other direction."""

    def __init__(self):
        unit = fvi.Interval(0, 1)
        states = {"x": unit, "mode": fvi.Discrete([5, 1, 2]), "y": unit}
        super().__init__(states=states, actions={"a": fvi.Discrete(1)}, discount=0.0)

    def transition(self, x, a, u):
        reward = x.x + (x.y - 0.37).abs() * (x.mode == 1)
        return fvi.Transition({"x": x.x, "mode": x.mode, "y": x.y}, reward)


@pytest.mark.parametrize("family", [fvi.Linear, fvi.Simplex, fvi.Nearest])
@pytest.mark.parametrize("across", [2, 5])
def test_a_test_point_goes_into_the_cell_with_a_kink(family, across):
    solution = fvi.solve(Kinked(), approximator=family({"x": across, "y": 11}))
    probes = Probes(record_of(solution).basis, 0)
    found = probes.states(probes.at_bends(record_of(solution).iterate.values, 1))
    assert found["mode"].tolist() == [1, 1]
    assert found["y"].tolist() == pytest.approx([0.35, 0.45])


def test_a_kink_comes_before_a_smooth_bend_that_looks_a_little_larger():
    solution = fvi.solve(Kinked(), approximator=fvi.Linear({"x": 41, "y": 41}))
    x, _, y = solution.nodes.unbind(1)
    probes = Probes(record_of(solution).basis, 0)
    found = probes.states(probes.at_bends(40 * x**2 + (y - 0.51).abs(), 1))
    assert found["y"].tolist() == pytest.approx([0.4875, 0.5125])
