"""A scan that is repeated only about its peaks leads to what whole scans do."""

import math

import pytest
import torch
from torch import distributions as dist

import torchfvi as fvi
from tests.small_models import close, model_of, solve
from torchfvi.bellman.search import incremental_scan


def wavy(ends=False, dead=False, **settings):
    """The objective has one peak at low states, and several that trade places at high ones."""

    def transition(x, a, u):
        waves = (x.k - 0.8).clamp(min=0) * torch.sin(23 * a.m + 9 * x.k)
        reward = waves - (a.m - x.k) ** 2 + 0.5 * x.k + 0.02 * a.i * (x.k - 0.5)
        if dead:
            reward = torch.where((x.k > 0.01) & (a.m < 0.9), reward, -math.inf)
        after = {"k": 0.1 + 0.3 * x.k + 0.5 * a.m + u.e}
        return after, reward, (u.e > 0.1 - 0.1 * a.m) if ends else False

    return model_of(
        {"k": fvi.Interval(0, 1)},
        {"i": fvi.Discrete(2), "m": fvi.Interval(0, 1)},
        transition,
        shocks=lambda x, a: {"e": dist.Uniform(-0.08, 0.1)},
        **{"discount": 0.7} | settings,
    )


MODELS = {
    "plain": wavy(),
    "ends": wavy(ends=True),
    "dead nodes": wavy(dead=True),
    "logit": wavy(temperature=0.1),
    "horizon": wavy(horizon=30),
}


@pytest.mark.parametrize("name", MODELS)
def test_each_repeated_scan_has_the_shape_and_the_peaks_of_a_whole_one(name, monkeypatch):
    repeated, checked = incremental_scan.Scan.repeated, []

    def checking(scan, f, precision):
        values = repeated(scan, f, precision)
        if values is not None:
            whole = f(precision.steps(0, 1, precision.scan))
            assert torch.equal(values[1:] > values[:-1], whole[1:] > whole[:-1])
            near = whole.argmax(0).clamp(1, precision.scan - 2) + torch.tensor([[-1], [0], [1]])
            close(values.gather(0, near), whole.gather(0, near), 1e-13)
            checked.append(not torch.equal(values, whole))
        return values

    options = {"approximator": fvi.Spline(60), "sampler": fvi.Sobol(64), "method": "value"}
    options["engine"] = "torch"
    monkeypatch.setattr("torchfvi.bellman.row_cache.Store._built", lambda *given: [])
    monkeypatch.setattr(incremental_scan.Scan, "repeated", checking)
    quick = solve(MODELS[name], **options)
    assert sum(checked) > 5
    monkeypatch.setattr(incremental_scan, "pays", lambda f, precision: False)
    plain = solve(MODELS[name], **options)
    close(quick.value(plain.nodes), plain.value(plain.nodes), 1e-7)
