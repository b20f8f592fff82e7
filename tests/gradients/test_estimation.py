"""The estimation example of the docs, over several simulated data sets."""

import pytest
import torch

from tests.test_docs import ROOT, blocks


@pytest.mark.slow
def test_the_estimates_scatter_by_their_standard_errors():
    example = "\n".join(blocks(ROOT / "docs" / "gradients.md", "python")).rpartition("assert")[0]
    assert example.count("seed=0") == 1
    misses = []
    for seed in range(8):
        found = {}
        exec(example.replace("seed=0", f"seed={seed}"), found)
        misses.append((found["estimates"] - torch.tensor([10.075, 2.293])) / found["errors"])
    misses = torch.stack(misses)
    assert (misses.mean(0).abs() < 3 / 8**0.5).all()
    assert ((misses.std(0) > 0.5) & (misses.std(0) < 1.5)).all()
