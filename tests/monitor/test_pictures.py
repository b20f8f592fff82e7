import io
import sys

import numpy as np
import pytest
import torch
from PIL import Image

import torchfvi as fvi
from tests.monitor.saver import OPTIONS, Saver
from torchfvi.monitor import sketches
from torchfvi.solution import figures
from torchfvi.solution.handle import record_of
from torchfvi.solution.panels import Panel, Scale, solution_panels

UNIT, FEW = fvi.Interval(0, 1), fvi.Discrete([5, 1, 2])


class Sum(fvi.SDP):
    """The states stay, and pay Σ (j + 1)·xⱼ, which is the value. Below 0.3 the first is dead."""

    def __init__(self, dead=False, temperature=0.0, horizon=None, **states):
        super().__init__(
            states=states,
            actions={"go": fvi.Discrete(2)},
            discount=0.0,
            temperature=temperature,
            horizon=horizon,
        )
        self.dead = dead

    def transition(self, x, a, u):
        columns = []
        for name, variable in self.states.items():
            columns += x[name].unbind(-1) if variable.size else [x[name]]
        reward = sum((j + 1.0) * column for j, column in enumerate(columns))
        reward = reward - 1.0 * (a.go != (columns[0] > 0.5))
        reward = torch.where((columns[0] < 0.3) & self.dead, -torch.inf, reward)
        return fvi.Transition({name: x[name] for name in self.states}, reward)


def solved(**model):
    return fvi.solve(Sum(**model), approximator=fvi.Linear(4))


def test_a_line_follows_the_closed_form_on_a_log_axis():
    (value,), (policy,) = solution_panels(record_of(fvi.solve(Saver(), **OPTIONS)))
    assert value.x.log and np.diff(np.log(value.x.points), 2) == pytest.approx(0, abs=1e-12)
    assert policy.values[0] == pytest.approx(0.3 * 0.7 * policy.x.points, rel=0.01)


def test_a_heat_map_has_the_first_state_across():
    (value,), (policy,) = solution_panels(record_of(solved(p=UNIT, q=fvi.Interval(2, 3))))
    assert (value.x.label, value.y.label) == ("p", "q")
    assert value.values == pytest.approx(value.x.points + 2 * value.y.points[:, None])
    assert (policy.values == (policy.x.points > 0.5)).all()


def test_a_few_discrete_values_get_a_line_each_wherever_they_are_declared():
    (value,), _ = solution_panels(record_of(solved(z=FEW, p=UNIT)))
    assert value.y is None and value.legend == ["z=1", "z=2", "z=5"]
    assert value.values == pytest.approx(np.array([[1], [2], [5]]) + 2 * value.x.points)


def test_slices_say_where_they_cut():
    panels = solution_panels(record_of(solved(p=UNIT, q=UNIT, z=FEW)))[0]
    assert [panel.title for panel in panels] == ["z=1", "z=2", "z=5"]
    assert [panel.values[0, 0] for panel in panels] == pytest.approx([3, 6, 15])


def test_the_slices_of_a_vector_show_every_entry():
    panels = solution_panels(record_of(solved(v=fvi.Interval(0, 1, size=5))))[0]
    shown = {scale.label for panel in panels for scale in (panel.x, panel.y)}
    assert shown == {f"v[{j}]" for j in range(5)}
    assert panels[0].values[0, 0] == pytest.approx((3 + 4 + 5) / 2)


def test_periods_are_lines_and_a_logit_choice_shows_its_chance():
    (value,), _, (chance,) = solution_panels(record_of(solved(z=FEW, horizon=10, temperature=1.0)))
    assert value.legend == ["t=0", "t=3", "t=6", "t=9"]
    assert chance.quantity == "chance of go=1"
    assert chance.values == pytest.approx(np.full((4, 3), 1 / (1 + np.exp(-1))))


def test_dead_states_are_blank():
    (value,), (policy,) = solution_panels(record_of(solved(s=fvi.Discrete(3), dead=True)))
    assert np.isnan(value.values).tolist() == [[True, False, False]]
    assert np.isnan(policy.values).tolist() == [[True, False, False]]


def test_one_vast_value_does_not_flatten_the_picture():
    values = np.r_[-1e12, np.linspace(0, 1, 99)][None]
    low, high = Panel("value", values, Scale("x", np.arange(100.0))).limits
    assert 0 <= low < 0.1 and 0.9 < high <= 1


def pixels(plotter, panels):
    return np.asarray(Image.open(io.BytesIO(plotter.draw(panels))).convert("RGB")).astype(int)


@pytest.mark.parametrize("plotter", [figures, sketches])
def test_a_heat_map_is_drawn_the_right_way_up_and_labelled(plotter):
    def drawn(x="across", y="up", quantity="value"):
        values, ends = np.array([[0.0, np.nan], [1.0, 0.0]]), np.array([0.0, 1.0])
        return pixels(plotter, [Panel(quantity, values, Scale(x, ends), Scale(y, ends))])

    image = drawn()
    red, _, blue = image.transpose(2, 0, 1)
    bright = np.median(np.argwhere((red > 240) & (blue < 60)), 0)
    grey = np.median(np.argwhere((image == 217).all(2)), 0)
    assert (grey > bright + 50).all()
    for label in ("x", "y", "quantity"):
        assert (drawn(**{label: "other"}) != image).any()


@pytest.mark.parametrize("plotter", [figures, sketches])
def test_degenerate_pictures_are_drawn(plotter):
    one, nothing = Scale("s", np.array([3.0]), discrete=True), np.full((1, 1), np.nan)
    wide = Scale("y", np.geomspace(1e-9, 1e3, 5), log=True)
    panels = [
        Panel("value", np.zeros((1, 1)), one),
        Panel("value", nothing, one, one),
        Panel("distance", nothing, one, legend=["distance"], log=True),
        Panel("policy: a", np.full((5, 5), 1e-300), wide, wide, levels=np.array([1e-300])),
    ]
    assert pixels(plotter, panels).std() > 10


def test_plot_shows_the_period_asked_for_and_saves_it(tmp_path):
    solution = fvi.solve(Saver(horizon=3), **OPTIONS)
    value, policy = solution.plot(tmp_path / "plot.svg", t=2).axes
    assert (value.get_xlabel(), value.get_xscale(), value.get_title()) == ("y", "log", "t=2")
    y, k = policy.lines[0].get_data()
    assert k == pytest.approx(0.21 / 1.21 * y, rel=0.01)
    assert "<svg" in (tmp_path / "plot.svg").read_text()
    with pytest.raises(ValueError, match="period"):
        solution.plot(t=3)


def test_plot_saves_heat_maps(tmp_path):
    solved(x=UNIT, y=UNIT).plot(tmp_path / "plot.png")
    with Image.open(tmp_path / "plot.png") as picture:
        assert np.asarray(picture).std() > 10


@pytest.mark.parametrize(("low", "high"), [(1, 3), (0.2, 5), (0.02, 5), (1e-3, 8)])
def test_the_labels_of_a_log_axis_stay_apart(low, high, tmp_path):
    axes = solved(x=fvi.Interval(low, high, log=True)).plot(tmp_path / "plot.png").axes[0]
    labels = [label for label in axes.get_xticklabels(which="both") if label.get_text()]
    shown = [label for label in labels if low <= label.get_position()[0] <= high]
    ends = sorted(tuple(label.get_window_extent().intervalx) for label in shown)
    assert len(ends) >= 3
    assert (np.diff(np.ravel(ends)) > 0).all()


def test_plot_without_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"\[plot\]"):
        solved(z=FEW).plot()


def test_the_user_chooses_the_axes_and_the_slices_which_share_their_colours():
    solution = solved(p=UNIT, q=UNIT, z=FEW)
    panels = solution_panels(record_of(solution), 0, ["z", "p"], {"q": [0.25, 1]})[0]
    assert [(p.x.label, p.y.label, p.title) for p in panels] == [
        ("z", "p", "q=0.25"),
        ("z", "p", "q=1"),
    ]
    assert [panel.values[0, 0] for panel in panels] == pytest.approx([3.5, 5])
    assert panels[0].limits == panels[1].limits == pytest.approx((3.5, 18))
    for wrong, message in [
        ({"axes": "pp"}, "Did you mean 'p'"),
        ({"axes": "p", "at": {"p": 1}}, "both"),
        ({"at": {"z": 3}}, "must be one of"),
        ({"t": []}, "t must be a number"),
    ]:
        with pytest.raises(ValueError, match=message):
            solution.plot(**wrong)


def test_several_periods_share_a_figure():
    value = solved(p=UNIT, q=UNIT, horizon=5).plot(t=[0, 4], axes="q", at={"p": 1}).axes[0]
    assert [text.get_text() for text in value.get_legend().texts] == ["t=0, p=1", "t=4, p=1"]
    q, values = value.lines[1].get_data()
    assert values == pytest.approx(1 + 2 * q)


def test_a_grid_world_is_its_grid_with_an_arrow_wherever_a_choice_is_made():
    lake = fvi.solve("FrozenLake-v1")
    (panel,), _ = solution_panels(record_of(lake))
    expected = np.array([(-1.0, 0), (0, 1), (1, 0), (0, -1)])[lake.predict(np.arange(16))[0]]
    expected[[5, 7, 11, 12, 15]] = np.nan
    np.testing.assert_array_equal(panel.arrows, expected.reshape(4, 4, 2))
    assert lake.plot().axes[0].yaxis_inverted()


class Windy(fvi.SDP):
    def __init__(self):
        states = {"row": fvi.Discrete(5), "column": fvi.Discrete(9)}
        super().__init__(states=states, actions={"way": fvi.Discrete(4)}, discount=0.9)

    def transition(self, x, a, u):
        row = x.row + torch.tensor([-1, 1, 0, 0])[a.way] - (x.column % 3 == 1).long()
        column = x.column + torch.tensor([0, 0, -1, 1])[a.way]
        return fvi.Transition({"row": row.clamp(0, 4), "column": column.clamp(0, 8)}, 1.0 * column)


def test_a_users_grid_has_its_arrows_in_spite_of_a_wind_and_other_models_have_none():
    (panel,), _ = solution_panels(record_of(fvi.solve(Windy())))
    assert panel.x.label == "column" and (panel.arrows == [1, 0]).all()
    for name, small in [
        ("CarRental-v0", {"capacity": 4, "max_move": 1}),
        ("LostSales-v0", {"max_order": 4}),
    ]:
        solution = fvi.solve(fvi.SDPEnv(name, **small))
        assert solution_panels(record_of(solution))[0][0].arrows is None
