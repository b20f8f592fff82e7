import numpy as np
import pytest
from PIL import Image

import torchfvi as fvi
from scripts.tensorboard_picture import CHROMIUM, browse, fetch, tensorboard


@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on the PATH")
@pytest.mark.slow
def test_tensorboards_first_page_shows_the_solve(tmp_path):
    solution = fvi.solve("MountainCar-v0", approximator=fvi.Linear(60), log_dir=tmp_path / "car")
    with tensorboard(tmp_path) as url:
        page = browse(url, tmp_path / "page.png")
        served = fetch(f"{url}data/plugin/scalars/scalars?run=car&tag=convergence/distance")
        columns = fetch(f"{url}data/plugin/hparams/experiment?request=%7B%7D")
    for card in ("1_summary", "2_convergence", "3_value", "4_policy", "convergence/distance"):
        assert card in page
    assert [entry[2] for entry in served] == pytest.approx(solution.history, rel=1e-6)
    assert "tolerance" in {column["name"] for column in columns["hparamInfos"]}
    with Image.open(tmp_path / "page.png") as screenshot:
        shown = np.asarray(screenshot.convert("RGB")).astype(int)
    # The two ends of the heat maps' colours, which TensorBoard's own page does not use.
    for colour in ([68, 1, 84], [253, 231, 37]):
        assert (np.abs(shown - colour).max(2) < 12).sum() > 2000
