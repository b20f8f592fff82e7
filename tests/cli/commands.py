"""Running the command in this process, as a user in a folder with a model file would."""

import shutil
import sys
import warnings

import pytest
from click.testing import CliRunner

from tests.monitor import saver
from torchfvi.cli import main


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    folder = tmp_path / "my project"
    folder.mkdir()
    shutil.copy(saver.__file__, folder / "saver.py")
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "path", list(sys.path))
    return folder


def run(*arguments, status=0):
    with warnings.catch_warnings(action="default"):
        result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def row(result, label):
    """The words after `label` in the summary."""
    line = next(line for line in result.stdout.splitlines() if line.startswith(label))
    return line.removeprefix(label).split()
