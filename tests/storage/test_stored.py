"""Files that earlier versions wrote must open for good, and give the same answers."""

import json
from pathlib import Path

import pytest
import torch

import torchfvi as fvi
from tests.files.stored.models import CASES
from tests.storage.cases import answers
from torchfvi.storage.container import VERSION

STORED = Path(__file__).parents[1] / "files" / "stored"


@pytest.mark.parametrize("version", range(1, VERSION + 1))
@pytest.mark.parametrize("name", CASES)
def test_a_stored_solution_gives_its_old_answers(name, version):
    path = STORED / f"version_{version}" / f"{name}.safetensors"
    solution = fvi.load(path, CASES[name][0]())
    expected = json.loads(path.with_suffix(".json").read_text())
    found = answers(solution, expected["states"])
    rounding = 1e-5 if name == "float32" else 1e-10
    # A flat maximum fixes an action to half of the digits, and a better search may move it so far.
    for kind, within in (("values", rounding), ("actions", 1e-5)):
        own, old = (torch.tensor(side[kind], dtype=torch.float64) for side in (found, expected))
        torch.testing.assert_close(own, old, rtol=within, atol=within)
    for attribute in ("converged", "iterations", "gain"):
        assert getattr(solution, attribute) == expected[attribute]
