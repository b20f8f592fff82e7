import gymnasium as gym
import pytest
from click.testing import CliRunner

import torchfvi as fvi
from tests.rl import test_exploring
from tests.rl.models import recent_gymnasium
from torchfvi.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def invoke(line, *more, code=0):
        result = CliRunner().invoke(main, [*line.split(), *more])
        assert result.exit_code == code, result.output
        return result.output

    return invoke


def test_an_id_is_solved_with_its_options_and_its_run_reopens(run):
    output = run("solve FrozenLake-v1 -p is_slippery=False -p discount=0.5 --episodes 2")
    assert "from its table P; discount 0.5" in output
    assert "0.03125" in output
    assert "Gymnasium's own FrozenLake-v1" in run("evaluate runs/FrozenLake-v1_1 --episodes 2")
    assert "Wrote" in run("export runs/FrozenLake-v1_1 lake.csv")
    assert "is_slippery" in run("list FrozenLake-v1")
    assert "Did you mean 'is_slippery'" in run("solve FrozenLake-v1 -p slippery=0", code=1)


def test_a_sweep_varies_the_options_of_an_id(run):
    output = run("sweep FrozenLake -p is_slippery=False --vary discount=0.5,0.9 --workers 1")
    assert output.count("failed") == 0
    assert "0.9" in output


def test_a_twin_and_a_users_class_say_how_they_were_modelled(run):
    assert "by its twin in torch; discount 0.99" in run("solve Blackjack-v1 --episodes 2")
    output = run("solve --episodes 2 -p shows_key=True", f"{test_exploring.__file__}:Vault")
    assert "by exploring its 9 states, exactly" in output
    assert "in Vault itself" in output


def test_what_cannot_be_modelled_gets_the_reason_and_a_way_on(run):
    assert "torchfvi.SDP" in run("solve LunarLander-v3", code=1)
    assert "Did you mean 'FrozenLake-v1'" in run("solve FrozenLak-v1", code=1)


@recent_gymnasium
def test_solve_and_load_take_an_id_or_an_environment(tmp_path):
    solution = fvi.solve("CliffWalking-v1")
    assert solution.value([36]).item() == pytest.approx(-(1 - 0.99**13) / 0.01)
    solution.save(tmp_path / "cliff")
    assert fvi.load(tmp_path / "cliff", gym.make("CliffWalking-v1")).predict(36)[0] == 0
