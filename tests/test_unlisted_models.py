"""Three models written from the docs alone, each against an answer that is found another way."""

import numpy as np
import pytest
import torch
from click.testing import CliRunner
from scipy import special, stats
from torch import distributions as D

import torchfvi as fvi
from torchfvi.cli import main

CYCLE = np.array([-0.2, 0.0, 0.2])
SWITCHES = np.array([[0.8, 0.2, 0.0], [0.1, 0.8, 0.1], [0.0, 0.3, 0.7]])


class JobSearch(fvi.SDP):
    """McCall's model, with separations and a business cycle in the offers."""

    def __init__(self):
        states = {
            "wage": fvi.Interval(0.2, 5, log=True),
            "employed": fvi.Discrete([False, True]),
            "cycle": fvi.MarkovChain(CYCLE, SWITCHES),
        }
        super().__init__(states=states, actions={"accept": fvi.Discrete(2)}, discount=0.95)

    def shocks(self, x, a):
        return {"luck": D.Normal(0, 0.25), "fired": D.Bernoulli(0.1)}

    def transition(self, x, a, u):
        works = (x.employed == 1) | (a.accept == 1)
        stays = works & (u.fired == 0)
        wage = torch.where(stays, x.wage, torch.exp(u.cycle + u.luck))
        income = torch.where(works, x.wage, 0.8)
        return fvi.Transition({"wage": wage, "employed": stays}, income.log())


def job_values():
    """A job is worth `slope` times its log wage plus `job`, and refusing one is worth `idle`."""
    slope, job, idle = 1 / (1 - 0.95 * 0.9), np.zeros(3), np.zeros(3)
    for _ in range(400):
        lead = (slope * CYCLE + job - idle) / (slope * 0.25)
        density = np.exp(-(lead**2) / 2) / np.sqrt(2 * np.pi)
        offer = idle + slope * 0.25 * (lead * special.ndtr(lead) + density)
        job = 0.95 * SWITCHES @ (0.9 * job + 0.1 * offer)
        idle = np.log(0.8) + 0.95 * SWITCHES @ offer
    return slope, job, idle


def test_job_search_has_the_reservation_wages_and_an_error_within_its_estimate():
    solution = fvi.solve(JobSearch(), sampler=fvi.Sobol(1024))
    slope, job, idle = job_values()
    reservation = np.exp((idle - job) / slope)
    for factor, accepted in ((0.99, 0), (1.01, 1)):
        offers = {"wage": factor * reservation, "employed": 0, "cycle": CYCLE}
        assert solution.policy(offers)[:, 0].tolist() == [accepted] * 3
    wages = np.r_[np.geomspace(0.2, 5, 200), reservation].repeat(3)
    phase = np.arange(len(wages)) % 3
    exact = np.maximum(slope * np.log(wages) + job[phase], idle[phase])
    found = solution.value({"wage": wages, "employed": 0, "cycle": CYCLE[phase]}).numpy()
    assert np.abs(found - exact).max() <= fvi.estimate_error(solution).value_error < 0.3


class TwoSpecies(fvi.SDP):
    """Cod feed on herring, and both are fished. The young cod are a Gamma shock."""

    def __init__(self):
        stock, catch = fvi.Interval(0.005, 5, log=True), fvi.Interval(0, 5)
        super().__init__(
            states={"herring": stock, "cod": stock},
            actions={"herring_catch": catch, "cod_catch": catch},
            discount=0.9,
        )

    def action_bounds(self, x, a):
        return {"herring_catch": (0, x.herring), "cod_catch": (0, x.cod)}

    def shocks(self, x, a):
        mean = (x.herring - a.herring_catch) ** 0.2 * (x.cod - a.cod_catch) ** 0.3
        return {"young": D.Gamma(20, 20 / mean)}

    def transition(self, x, a, u):
        stocks = {"herring": (x.herring - a.herring_catch) ** 0.5, "cod": u.young}
        return fvi.Transition(stocks, a.herring_catch.log() + a.cod_catch.log())


def test_two_species_are_fished_at_the_shares_of_the_closed_form():
    solution = fvi.solve(TwoSpecies(), approximator=fvi.Linear(12), sampler=fvi.Quadrature(15))
    powers = np.array([[0.5, 0.0], [0.2, 0.3]])
    slopes = np.linalg.solve(np.eye(2) - 0.9 * powers.T, np.ones(2))
    now = np.log(1 / slopes).sum() + (slopes - 1) @ np.log(1 - 1 / slopes)
    level = (now + 0.9 * slopes[1] * (special.digamma(20) - np.log(20))) / (1 - 0.9)
    stocks = np.array([[0.3, 0.2], [1.0, 1.0], [2.5, 0.4]])
    assert solution.policy(stocks).numpy() == pytest.approx(stocks / slopes, rel=1e-4)
    exact = np.log(stocks) @ slopes + level
    assert solution.value(stocks).numpy() == pytest.approx(exact, abs=2e-3)
    paths = fvi.simulate(solution, episodes=3, steps=3, initial=stocks)
    assert paths["cod_catch"].numpy() == pytest.approx(paths["cod"][:, :-1] / slopes[1], rel=1e-4)


class Flight(fvi.SDP):
    """Sell the seats in six days. Demand grows towards the end, and advertising doubles it."""

    def __init__(self, fee=1.0):
        super().__init__(
            states={"seats": fvi.Discrete(9)},
            actions={"price": fvi.Interval(0, 10), "advertise": fvi.Discrete(2)},
            discount=1,
            horizon=6,
        )
        self.fee = fee

    def initial_state(self):
        return {"seats": 8}

    def shocks(self, x, a):
        return {"buyers": D.Poisson((3 + 0.5 * x.t) * (1 + a.advertise) * torch.exp(-a.price / 2))}

    def transition(self, x, a, u):
        sold = torch.minimum(x.seats, u.buyers)
        return fvi.Transition({"seats": x.seats - sold}, a.price * sold - self.fee * a.advertise)

    def final_value(self, x):
        return 0.5 * x.seats


def flight_values(fee):
    """Backward induction over a fine list of prices."""
    advertise, price, seats, buyers = np.ix_([0, 1], np.linspace(0, 10, 2001), range(9), range(9))
    sold, value = np.minimum(seats, buyers), 0.5 * np.arange(9)
    for t in reversed(range(6)):
        chance = stats.poisson.pmf(buyers, (3 + 0.5 * t) * (1 + advertise) * np.exp(-price / 2))
        chance[..., -1] += 1 - chance.sum(-1)
        value = (
            (chance * (price * sold - fee * advertise + value[seats - sold])).sum(-1).max((0, 1))
        )
    return value


def test_a_flight_earns_what_backward_induction_says():
    solution, exact = fvi.solve(Flight()), flight_values(1.0)
    assert solution.value(np.arange(9)).numpy() == pytest.approx(exact, abs=1e-4)
    earned = fvi.evaluate(solution, episodes=200)
    assert abs(earned.mean - exact[8]) < 4 * earned.standard_error < 2
    estimate = fvi.estimate_error(solution)
    assert estimate.value_error < 1e-6 and "lower the tolerance" in estimate.advice.lower()


def test_the_command_line_solves_a_flight_from_this_file(tmp_path):
    arguments = ["solve", f"{__file__}:Flight", "-p", "fee=0.5", "--log-dir", str(tmp_path)]
    result = CliRunner().invoke(main, arguments)
    assert result.exit_code == 0, result.output
    solution = fvi.load(tmp_path / "Flight_1" / "solution.safetensors", Flight(0.5))
    assert solution.value([[8]]).item() == pytest.approx(flight_values(0.5)[8], abs=1e-4)
