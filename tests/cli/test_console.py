"""The commands on a console that knows few characters, and on Windows."""

import io
import json
import sys
from pathlib import Path

import pytest

from tests.cli.commands import project  # noqa: F401
from torchfvi.cli import console, main
from torchfvi.model.registry import registrations

GREEK = '''
import torchfvi as fvi

class Δ(fvi.SDP):
    """Pays β − 1 to 東."""
    def __init__(self, β=0.5):
        super().__init__(states={"σ": fvi.Discrete(2)}, actions={"λ": fvi.Discrete(2)}, discount=β)

    def transition(self, x, a, u):
        return fvi.Transition({"σ": a.λ}, x.σ)
'''


def shown(monkeypatch, encoding, *arguments):
    stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    with pytest.raises(SystemExit) as ending:
        main(list(arguments))
    assert not ending.value.code
    return stream.buffer.getvalue().decode(encoding)


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "cp932"])
def test_every_model_and_every_help_can_be_shown(monkeypatch, encoding):
    assert "Pendulum-v1" in shown(monkeypatch, encoding, "list")
    for name in registrations():
        assert name in shown(monkeypatch, encoding, "list", name)
    for name in main.commands:
        assert "Usage" in shown(monkeypatch, encoding, name, "--help")


def test_a_users_letters_are_spelt_out_on_the_console_and_kept_in_files(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    Path("greek.py").write_text(GREEK, encoding="utf-8")
    assert r"Pays beta - 1 to \u6771." in shown(monkeypatch, "cp1252", "list", "greek.py")
    assert "Pays β − 1 to 東." in shown(monkeypatch, "utf-8", "list", "greek.py")
    assert "Delta" in shown(monkeypatch, "cp1252", "solve", "greek.py", "-p", "β=0.6")
    assert json.loads(Path("runs/Δ_1/settings.json").read_bytes())["parameters"] == {"β": "0.6"}
    assert "Delta" in shown(monkeypatch, "cp1252", "export", "runs/Δ_1", "Δ.csv")
    assert Path("Δ.csv").read_text(encoding="utf-8").startswith("σ,")
    assert "beta" in shown(monkeypatch, "cp1252", "sweep", "greek.py", "--vary", "β=0.1")


def test_a_hint_is_quoted_for_the_systems_shell(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    assert [console.quoted(path) for path in (r"runs\a", r"my runs\a")] == [
        r"runs\a",
        r'"my runs\a"',
    ]
