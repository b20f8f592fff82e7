"""`explain` says what `solve` would do."""

import re

import pytest
import torch
from click.testing import CliRunner

import torchfvi as fvi
from tests.small_models import Growth, solve
from torchfvi.cli import main


def test_it_counts_what_a_solve_would_use_without_iterating(monkeypatch):
    options = {"approximator": fvi.Linear(70), "sampler": fvi.Sobol(32), "search": fvi.Search(9)}
    monkeypatch.setattr("torchfvi.solvers.fixed_point.iterate", None)
    found = fvi.explain(Growth(), **options, progress=False)
    assert (found.engine, found.nodes, found.draws, found.candidates) == ("compiled", 70, 32, 9)
    assert "post-decision" in found.structure[0] and found.structure[0] in str(found)
    assert 0 < found.memory < fvi.explain(Growth(), fvi.Linear(20_000), fvi.Sobol(32)).memory


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"engine": "torch"}, "asked for"),
        ({"dtype": torch.float32}, "float32"),
        ({"approximator": fvi.Kernel(fvi.Sobol(20))}, "scattered"),
    ],
)
def test_it_says_why_torch_runs(options, reason):
    found = fvi.explain(Growth(), sampler=fvi.Sobol(4), **options)
    assert found.engine == "torch" and reason in found.reason


def test_a_misspelt_option_is_refused():
    with pytest.raises((TypeError, ValueError), match="tolerance"):
        fvi.explain(Growth(), tolerence=1e-3)


def test_the_command_prints_it():
    result = CliRunner().invoke(main, ["explain", "Growth-v0", "--approximator", "Linear(1234)"])
    assert result.exit_code == 0 and "1,234" in result.output and "Forecast" in result.output


@pytest.mark.parametrize("engine", ["compiled", "torch"])
def test_the_bar_moves_within_a_sweep_and_shows_the_time_left(engine, monkeypatch, capsys):
    monkeypatch.setattr("torchfvi.compiled.pool._WORTH_A_THREAD", 10.0)
    monkeypatch.setattr("torchfvi.compiled.pool.LONGEST_PART", 2e4)
    monkeypatch.setattr("torchfvi.bellman.discretisation.CHUNK", 2**6)
    monkeypatch.setattr("torchfvi.bellman.row_cache.Store.keeps", lambda *given: False)
    monkeypatch.setattr("torchfvi.monitor.bar._REFRESH", 0.0)
    options = {"engine": engine, "iterations": 1, "progress": True}
    solve(Growth(), approximator=fvi.Linear(90), sampler=fvi.Sobol(2), **options)
    early = capsys.readouterr().err.partition("iteration 1")[0]
    assert " left" in early and len(set(re.findall(r"(\d+)%", early))) > 2
