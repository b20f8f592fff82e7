import inspect
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner

import torchfvi as fvi
from tests.cli.commands import project, run  # noqa: F401
from tests.monitor.fixtures import no_matplotlib  # noqa: F401
from tests.monitor.saver import FLAGS
from torchfvi.cli import main
from torchfvi.cli.literals import read_bytes, read_value
from torchfvi.cli.options import SolverOptions
from torchfvi.cli.sources import ModelSource


def edit(old, new):
    text = Path("saver.py").read_text()
    assert old in text
    Path("saver.py").write_text(text.replace(old, new))


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("solve Pendulm-v1", "Did you mean 'Pendulum-v1'"),
        ("solve", "Missing argument"),
        ("slove Growth", "No such command"),
        ("--verbose", "No such option"),
        ("solve missing.py:Saver", "no file"),
        ("solve saver.py:Savr", "Did you mean 'Saver'"),
        ("solve saver.py:SLOW", "not an SDP"),
        ("solve no_such_module:Saver", "No module named"),
        ("solve saver.py -p alpa=1", "Did you mean 'alpha'"),
        ("solve saver.py -p alpha", "NAME=VALUE"),
        ("solve saver.py -p alpha=0,3x", "must be such as 0.3"),
        ("solve saver.py -p alpha=0,3", "the comma makes '0,3' a list"),
        ("solve Growth -p sigma=1,000.5", "the comma makes"),
        ("solve CartPole-v1 -p semi_implicit=False,", "the comma makes"),
        ("sweep saver.py --vary alpha=1,000.5", "Write 1,000 as 1000"),
        ("solve saver.py -p beta=2", "must lie in [0, 1]"),
        ("solve Growth -p sigma=-1", "its scale"),
        ("solve saver.py --approximator Liner(9)", "Did you mean 'Linear'"),
        ("solve saver.py --approximator Linear(9", "cannot be read"),
        ("solve saver.py --approximator Linear({z:9})", "'z'"),
        ("solve saver.py --approximator Linear(k=9)", "unexpected keyword"),
        ("solve saver.py --sampler Sobol(2**4)", "not a plain number"),
        ("solve saver.py --sampler \"open('made','w')\"", "There is no 'open'"),
        ("solve saver.py --tolerance -1", "positive"),
        ("solve saver.py --tolerance small", "not a valid float"),
        ("solve saver.py --memory-budget lots", "such as 2GB"),
        ("solve saver.py --device abacus", "device must be"),
        ("solve saver.py --distributed", "torchrun"),
        ("solve saver.py --log-dir saver.py", "is a file"),
        ("solve saver.py --log-dir saver.py/runs", "saver.py/runs"),
        ("evaluate nowhere", "does not exist"),
        ("resume .", "no settings.json"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_no_run(command, cause):
    result = CliRunner().invoke(main, shlex.split(command), catch_exceptions=False)
    assert result.exit_code in (1, 2) and not result.stdout
    assert result.stderr.startswith("Error: ") and result.stderr.count("\n") == 1
    assert cause in result.stderr
    assert not list(Path().glob("runs/*")) and not Path("made").exists()


@pytest.mark.parametrize("content", ["", "[]", "{}", '{"version": 1, "model": 3}'])
def test_broken_settings_are_named(content):
    Path("settings.json").write_text(content)
    assert "not the settings of a run" in run("evaluate", ".", status=1).stderr


@pytest.mark.parametrize(
    ("old", "new", "shown"),
    [
        ("torch.log(x.y - a.k)", "torch.log(x.y - a.k) * missing", "in transition"),
        ("self.alpha = alpha", "self.alpha = alpha / 0", "in __init__"),
        ("import time", "import time, no_such_package", "in <module>"),
        ("import time", "import time time", "SyntaxError"),
    ],
)
def test_an_error_in_the_users_model_gets_its_traceback(old, new, shown):
    edit(old, new)
    errors = run("solve", "saver.py", status=1).stderr
    assert errors.startswith("Traceback") and new in errors and shown in errors
    assert errors.count('File "') == 1 and errors.splitlines()[-1].startswith("Error: ")


def test_a_bad_declaration_gets_its_line_number():
    edit("fvi.Interval(0, 3)", "fvi.Interval(3, 0)")
    lines = Path("saver.py").read_text().splitlines()
    number = next(k for k, line in enumerate(lines, 1) if "Interval(3, 0)" in line)
    errors = run("solve", "saver.py", status=1).stderr
    assert errors.count("\n") == 1 and f"saver.py, line {number})" in errors


def test_a_warning_is_a_plain_line():
    edit("0.05, 3", "0.9, 3")
    errors = run("solve", "saver.py", *FLAGS, "--episodes", 0).stderr
    assert errors.startswith("Warning: ") and errors.count("\n") == 1 and "lower edge" in errors


def test_a_model_may_be_a_function_an_instance_or_a_registration_and_import_its_neighbour():
    Path("saver.py").rename("a_neighbour.py")
    Path("mine.py").write_text(
        "import torchfvi as fvi\nfrom a_neighbour import Saver\n"
        "def make(share):\n    return Saver(share)\n"
        "instance = Saver(0.2)\nentry = fvi.Registration('Mine-v0', Saver, {'seed': 5})\n"
    )
    assert ModelSource.located("mine.py:make", {"share": "0.1"}).make().alpha == 0.1
    assert ModelSource.located("mine.py:instance", {}).make().alpha == 0.2
    assert ModelSource.located("a_neighbour:Saver", {}).make(alpha=0.6).alpha == 0.6
    source = ModelSource.located("mine.py:entry", {})
    assert SolverOptions({}).keywords(source.recommended(source.make()))["seed"] == 5
    assert "'share'" in run("solve", "mine.py:make", status=1).stderr


def test_commas_make_a_list_only_where_one_is_meant():
    Path("mine.py").write_text(
        "def make(plain, flag: bool, sizes=(1, 2), either: float | tuple = 1.0): ...\n"
    )

    def read(**texts):
        return ModelSource.located("mine.py:make", texts).parameters

    assert read(sizes="3,5", either="3,5") == {"sizes": (3, 5), "either": (3, 5)}
    assert read(plain="(3, 5)") == {"plain": (3, 5)}
    with pytest.warns(UserWarning, match=r"plain=3,5 the list \[3, 5\]"):
        assert read(plain="3,5") == {"plain": (3, 5)}
    with pytest.raises(ValueError, match="1000"):
        read(sizes="1,000")
    assert "True or False" in run("solve", "mine.py:make", "-p", "flag=false,", status=1).stderr


def test_values_are_read_as_in_python():
    texts = ["3", "1e-3", "-inf", "true", "None", "[1, 2.5]", "'7'", "log", "1+x"]
    assert [*map(read_value, texts)] == [3, 1e-3, -1e999, True, None, [1, 2.5], "7", "log", "1+x"]
    assert [*map(read_bytes, ["2GB", "1.5 KiB", "1e6", "0"])] == [2e9, 1536, 1e6, 0]
    typed = {"approximator": "kernel(Sobol(64), bandwidth={y: 0.1}, kernel=exponential)"}
    expected = fvi.Kernel(fvi.Sobol(64), {"y": 0.1}, "exponential")
    assert repr(SolverOptions(typed).keywords()["approximator"]) == repr(expected)


def test_every_option_of_solve_has_a_flag():
    flags = {parameter.name for parameter in main.commands["solve"].params}
    assert set(inspect.signature(fvi.solve).parameters) - flags == {"differentiable", "resume"}
