import io
import os
import random
import subprocess
import sys

import markdown
import numpy as np
import pytest
import torch
from tensorboard.plugins.hparams import metadata

import torchfvi as fvi
from tests.monitor.fixtures import no_matplotlib  # noqa: F401
from tests.monitor.logs import Log
from tests.monitor.saver import OPTIONS, Saver
from torchfvi import pacing
from torchfvi.monitor import board, events, report, session


def table(discount=0.5):
    """Staying in state 1 pays 1 a step, and action 1 leads there."""
    return fvi.Tabular([[0.0, 0.0], [0.0, 1.0]], np.tile(np.eye(2), (2, 1, 1)), discount)


def random_states():
    return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()


def test_the_log_tells_of_the_solve_and_changes_nothing(tmp_path):
    model, before = Saver(), random_states()
    model.note = "<b>*bold*</b> | [link](x)\n# heading"
    solution = fvi.solve(model, log_dir=tmp_path, **OPTIONS)
    assert random_states() == before
    assert solution.history == fvi.solve(model, **OPTIONS).history
    log = Log(tmp_path)
    assert log.scalars("convergence/distance") == pytest.approx(solution.history, rel=1e-6)
    assert log.steps("convergence/time") == list(range(1, solution.iterations + 1))
    assert log.scalars("convergence/error_bound")[-1] <= 1e-3
    assert log.scalars("convergence/actions_changed")[0] == 1
    estimate = fvi.estimate_error(solution)
    assert log.scalars("error_estimate/value_error") == pytest.approx([estimate.value_error])
    assert estimate.advice in log.text("summary")
    value = solution.value([[0.5]]).item()
    assert log.scalars("evaluation/discounted_return") == pytest.approx([value], abs=0.1)
    assert log.events.Histograms("evaluation/returns")[0].histogram_value.num == 32
    for name in ("1_summary", "2_convergence", "3_value", "4_policy_k"):
        assert np.asarray(log.picture(name)).std() > 10
    html = markdown.markdown(log.text("settings"))  # As TensorBoard renders it.
    assert "&lt;b&gt;*bold*&lt;/b&gt; | [link](x)" in html and "<h1>" not in html
    content = log.events.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    settings = metadata.parse_session_start_info_plugin_data(content).hparams
    assert settings["model.alpha"].number_value == 0.3
    assert settings["sampler"].string_value == "Quadrature(n=3)"


def test_a_plain_solve_writes_nothing_and_imports_nothing_heavy(tmp_path):
    code = (
        "import sys, torchfvi as fvi; fvi.solve(fvi.Tabular([[1.0]], [[[1.0]]], 0.5));"
        "print(*{'tensorboard', 'matplotlib', 'PIL', 'click'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stdout.strip(), done.stderr) == (0, b"", b"")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("owner", "name", "what"),
    [
        (report, "estimate_error", "error estimate"),
        (report, "evaluate", "evaluation"),
        (board, "solution_panels", "Drawing"),
        (events.Events, "scalars", "Writing"),
    ],
)
def test_a_failure_to_report_only_warns(tmp_path, monkeypatch, owner, name, what):
    def fail(*_):
        raise OSError("out of order")

    monkeypatch.setattr(owner, name, fail)
    with pytest.warns(RuntimeWarning, match=f"{what}.*out of order") as caught:
        solution = fvi.solve(table(), log_dir=tmp_path)
    assert len(caught) == 1
    assert solution.value([0, 1]).tolist() == pytest.approx([1, 2])


def test_a_solve_that_gives_up_still_shows_where_it_was(tmp_path):
    with pytest.raises(fvi.ConvergenceError):
        fvi.solve(table(), method="value", max_iterations=3, log_dir=tmp_path)
    log = Log(tmp_path)
    assert "Not converged" in log.text("summary") and log.picture("3_value").width > 300


def test_a_long_solve_is_drawn_as_it_goes_back_through_the_periods(tmp_path, monkeypatch):
    monkeypatch.setattr(pacing.Pace, "due", lambda _: True)
    fvi.solve(Saver(horizon=2), log_dir=tmp_path, **OPTIONS)
    assert [image.step for image in Log(tmp_path).events.Images("at_a_glance/3_value")] == [1, 2, 2]


def test_very_many_iterations_are_thinned(tmp_path, monkeypatch):
    monkeypatch.setattr(board, "_EVERY_ITERATION", 10)
    fvi.solve(table(), method="value", iterations=200, log_dir=tmp_path)
    expected = [*range(1, 10), *range(10, 101, 10), 200]
    assert Log(tmp_path).steps("convergence/distance") == expected


def test_a_slow_chore_waits_nineteen_times_as_long_as_it_took(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(pacing.time, "monotonic", lambda: now[0])
    pace = pacing.Pace(2.0)
    with pace.working():
        now[0] = 3.0
    due = []
    for now[0] in (59.0, 61.0):
        due.append(pace.due())
    assert due == [False, True]


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "progress", "long", "shown"),
    [
        (Terminal, None, 1e-9, True),
        (Terminal, None, 1e9, False),
        (Terminal, False, 1e-9, False),
        (io.StringIO, None, 1e-9, False),
        (io.StringIO, True, 1e9, True),
    ],
)
def test_the_bar_shows_for_long_solves_on_a_terminal(monkeypatch, stream, progress, long, shown):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(session, "_LONG", long)
    solution = fvi.solve(table(), method="value", progress=progress)
    text = sys.stderr.getvalue()
    assert ("100%" in text and f"iteration {solution.iterations}" in text) if shown else not text


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_the_bar_shows_on_a_terminal_that_reports_no_size(monkeypatch):
    monkeypatch.setattr(session, "_LONG", 1e-9)
    screen, terminal = os.openpty()
    with open(terminal, "w") as stream, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", stream)
        fvi.solve(table())
        print("end", file=stream, flush=True)
        shown = b""
        while b"end" not in shown:
            shown += os.read(screen, 4096)
    os.close(screen)
    assert b"iteration 1" in shown
