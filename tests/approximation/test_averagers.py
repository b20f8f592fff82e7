"""What makes an approximator an averager, on seeded random spaces of every kind."""

import numpy as np
import pytest
import torch

import torchfvi as fvi
from tests.approximation.plain_weights import PlainWeights
from tests.small_models import GRID_AVERAGERS, SCATTERED_AVERAGERS, close, drift, model_of, solve
from torchfvi.approximation.approximator import Layout
from torchfvi.approximation.fitted import Fitted
from torchfvi.model.space import Space

KINDS = [
    fvi.Interval(-2, 3),
    fvi.Interval(0.01, 40, log=True),
    fvi.Interval(-1, 5, periodic=True),
    fvi.Discrete([4.0, -1.5, 0.25]),
]
CASES = [(name, nodes) for name in GRID_AVERAGERS for nodes in ("even", "given")] + [
    (name, nodes) for name in SCATTERED_AVERAGERS for nodes in ("sobol", "random", "listed")
]


def draw(random, variable, count, reach=0.0):
    """Random values of a variable, up to `reach` times its length beyond the ends."""
    if isinstance(variable, fvi.Discrete):
        return random.choice(variable.values.numpy(), count)
    start, stop = variable.span
    values = start + (stop - start) * random.uniform(-reach, 1 + reach, count)
    return np.exp(values) if variable.log else values


class Fit:
    """One approximator, laid over some states."""

    def __init__(self, states, approximator, dtype=torch.float64):
        self.states, self.approximator = states, approximator
        self.space = Space("state", states, torch.device("cpu"), dtype)
        self.basis = Layout.of(approximator, self.space).build(0)
        self.nodes = self.space.matrix(self.basis.nodes).numpy()

    def _columns(self, points):
        return self.space.split(self.space.parse(points))

    def weights(self, points):
        index, weight = self.basis.weights(self._columns(points))
        weight = torch.ones(index.shape) if weight is None else weight
        index, weight = torch.broadcast_tensors(index.long(), weight.double())
        return (
            weight.new_zeros(self.basis.size, len(points)).scatter_add(0, index, weight).T.numpy()
        )

    def __call__(self, values, points):
        fitted = Fitted(self.basis, torch.tensor(values, dtype=self.space.dtype))
        return fitted.at_rows(self._columns(points)).numpy()


def random_fit(seed, name, nodes, dtype=torch.float64):
    random = np.random.default_rng(seed)
    chosen = [seed % 3, *random.integers(3, size=seed % 2 + (nodes not in ("even", "given"))), 3]
    states = {f"s{k}": KINDS[kind] for k, kind in enumerate(random.permutation(chosen))}
    smooth = {n: v for n, v in states.items() if isinstance(v, fvi.Interval)}
    points = {
        "even": {n: int(random.integers(5, 14)) for n in smooth},
        "given": {n: draw(random, v, random.integers(5, 14)) for n, v in smooth.items()},
        "sobol": fvi.Sobol(20),
        "random": fvi.MonteCarlo(20),
        "listed": np.stack([draw(random, v, 20) for v in smooth.values()], 1),
    }[nodes]
    queries = np.stack([draw(random, v, 30, 0.15) for v in states.values()], 1)
    return Fit(states, GRID_AVERAGERS[name](points), dtype), queries, random


@pytest.mark.parametrize("nodes", ["even", "given"])
@pytest.mark.parametrize("name", ["spline", "cubic", "gaussian", "exponential"])
def test_many_points_read_from_windows_get_their_weighted_means(name, nodes):
    for seed in (1, 3, 5, 7, 9, 11):  # An odd seed gives two continuous axes.
        fit, _, random = random_fit(seed, name, nodes)
        points = np.stack([draw(random, v, 300, 0.15) for v in fit.states.values()], 1)
        values = random.normal(size=fit.basis.size)
        fitted = Fitted(fit.basis, torch.tensor(values))
        with torch.no_grad():
            close(fitted.at(fit._columns(points)), fit.weights(points) @ values, 1e-13)
        assert "_windows" in vars(fitted)


@pytest.mark.parametrize(("name", "nodes"), CASES)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_weights_are_nonnegative_and_sum_to_one(dtype, name, nodes):
    rounding = 200 * torch.finfo(dtype).eps
    for seed in range(6):
        fit, queries, random = random_fit(seed, name, nodes, dtype)
        points = np.r_[queries, fit.nodes[::7]]
        weights = fit.weights(points)
        assert weights.min() >= 0
        close(weights.sum(1), 1, rounding)
        one, other = random.normal(size=(2, len(fit.nodes)))
        close(fit(one, points), weights @ one, rounding)
        assert (
            np.abs(fit(one, points) - fit(other, points)).max()
            <= np.ptp([one, other], 0).max() + rounding
        )


@pytest.mark.parametrize(
    ("name", "nodes"), [c for c in CASES if c not in (("spline", "given"), ("cubic", "given"))]
)
def test_weights_are_those_of_the_definition(name, nodes):
    for seed in (0, 2, 4) if name == "simplex" and nodes not in ("even", "given") else range(6):
        fit, queries, _ = random_fit(seed, name, nodes)
        plain = PlainWeights(fit, fit.approximator, fit.nodes)
        expected = np.array([plain(query) for query in queries[:10]])
        untied = ~np.isnan(expected).any(1)
        assert untied.sum() >= 5
        close(fit.weights(queries[:10])[untied], expected[untied], 1e-8)


@pytest.mark.parametrize(("name", "nodes"), CASES)
def test_a_dead_node_is_dead_and_does_not_spread(name, nodes):
    for seed in range(3):
        fit, queries, random = random_fit(seed, name, nodes)
        values, dead = np.full(len(fit.nodes), 7.0), random.integers(len(fit.nodes))
        values[dead] = -np.inf
        close(fit(values, fit.nodes), values, 1e-12)
        smooth = list(fit.space.intervals)
        inside = (queries > fit.nodes.min(0)) & (queries < fit.nodes.max(0))
        found = fit(values, queries[inside[:, smooth].all(1)])
        close(found[found > -np.inf], 7, 1e-12)
        # Outside the hull of scattered nodes, a triangulation has only the nearest one.
        assert np.isfinite(found).all() or (
            name == "simplex" and nodes in ("listed", "sobol", "random")
        )


@pytest.mark.parametrize("kernel", ["gaussian", "exponential", "epanechnikov"])
@pytest.mark.parametrize("bandwidth", [1e-300, 1e-4, 0.03, 0.7, 50.0, {"y": 0.3}])
@pytest.mark.parametrize("points", [31, fvi.Sobol(24)], ids=["grid", "scattered"])
def test_any_bandwidth(points, bandwidth, kernel):
    states = {"x": KINDS[2], "y": KINDS[1]}
    fit = Fit(states, fvi.Kernel(points, bandwidth, kernel))
    random = np.random.default_rng(0)
    queries = np.stack([draw(random, v, 20, 0.1) for v in states.values()], 1)
    same = fvi.Kernel(points, 1e-6 if bandwidth == 1e-300 else bandwidth, kernel)
    if bandwidth == 1e-300 and points != 31:
        same = fvi.Nearest(points)
    plain = PlainWeights(fit, same, fit.nodes)
    close(fit.weights(queries), [plain(query) for query in queries], 1e-8)


@pytest.mark.parametrize("name", ["linear", "spline", "cubic"])
@pytest.mark.parametrize("given", [False, True])
def test_monotonicity_and_concavity_are_kept(given, name):
    for seed in range(10):
        random = np.random.default_rng(seed)
        points = np.r_[-2, draw(random, KINDS[0], 8), 3] if given else int(random.integers(4, 20))
        fit, line = Fit({"x": KINDS[0]}, GRID_AVERAGERS[name](points)), np.linspace(-2, 3, 301)
        x = fit.nodes[:, 0]
        rising = random.exponential(size=len(x)).cumsum()
        concave = np.r_[0, (-np.sort(random.normal(size=len(x) - 1)) * np.diff(x)).cumsum()]
        assert np.diff(fit(rising, line)).min() >= -1e-12
        assert np.diff(fit(concave, line), 2).max() <= 1e-12
        close(fit(2 * x + 1, line), 2 * line + 1, 1e-12)


@pytest.mark.parametrize("points", [3, fvi.Sobol(150)], ids=["grid", "scattered"])
def test_a_simplex_reproduces_planes_in_five_dimensions(points):
    fit, random = (
        Fit({"x": fvi.Interval(0, 1, size=5)}, fvi.Simplex(points)),
        np.random.default_rng(0),
    )
    slope, queries = random.normal(size=5), random.random((50, 5))
    close(fit(fit.nodes @ slope, queries), queries @ slope, 1e-9)
    assert ((fit.weights(queries) > 0).sum(1) <= 6).all()


@pytest.mark.parametrize("name", GRID_AVERAGERS)
def test_far_outside_the_box_and_at_the_seam(name):
    fit = Fit(dict(zip("xyz", KINDS, strict=False)), GRID_AVERAGERS[name](6))
    values = np.random.default_rng(0).normal(size=len(fit.nodes))
    edge = fit(values, [[-2, 0.01, 0.3], [3, 40, 0.3]])
    close(fit(values, [[-1e300, -5, 0.3 - 6000], [1e300, 1e300, 0.3 + 6000]]), edge, 1e-9)
    seam = fit(values, [[0.3, 2, z] for z in (-1, 5, -1 - 1e-16, 5 - 1e-15, 5 + 1e-12, 11)])
    if name != "nearest-3":  # On a node, its two neighbours tie.
        close(seam, seam[0], 1e-9)


@pytest.mark.parametrize("name", GRID_AVERAGERS)
@pytest.mark.parametrize("kind", KINDS[:3])
@pytest.mark.parametrize("count", [1, 2])
def test_one_or_two_nodes(count, kind, name):
    if name != "nearest-3":
        fit = Fit({"x": kind, "y": kind}, GRID_AVERAGERS[name](count))
        close(fit(np.full(count**2, 3.0), [[0.5, 2], [-9, 99]]), 3, 1e-12)
    else:
        with pytest.raises(ValueError, match=f"only {count} nodes"):
            Fit({"x": kind}, GRID_AVERAGERS[name](count))


@pytest.mark.parametrize("name", GRID_AVERAGERS)
@pytest.mark.parametrize("draws", [1, 5])
def test_the_operator_contracts_for_any_sample(draws, name):
    for seed, points in enumerate([6, fvi.MonteCarlo(30)][: 1 + (name in SCATTERED_AVERAGERS)]):
        options = {"approximator": GRID_AVERAGERS[name](points), "sampler": fvi.MonteCarlo(draws)}
        options |= {"method": "value", "seed": seed + draws}
        one, other = (
            solve(drift(), initial=start, iterations=8, **options)
            for start in (lambda x: torch.sin(40 * x.p), lambda x: torch.cos(30 * x.p * x.q))
        )
        assert (one.value(one.nodes) - other.value(one.nodes)).abs().max() <= 2 * 0.9**8
        steps = np.array(one.history[1:])
        assert (steps[1:] <= 0.9 * steps[:-1] + 1e-12).all()


def test_six_dimensions_need_no_grid():
    model = model_of(
        {"x": fvi.Interval(0, 1, size=6)},
        {"i": fvi.Discrete(2)},
        lambda x, a, u: ({"x": 0.25 + 0.5 * x.x}, x.x.mean(-1) + a.i),
        0.5,
    )
    for kind in (fvi.Kernel, fvi.Nearest):
        solution = solve(model, approximator=kind(fvi.Sobol(256)))
        assert solution.nodes.shape == (256, 6)
        close(solution.value(solution.nodes).mean(), 3, 0.05)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fvi.Linear(0), "at least 1"),
        (lambda: fvi.Linear(2.5), "whole number"),
        (lambda: fvi.Linear({"pp": 5}), "Did you mean 'p'"),
        (lambda: fvi.Linear({"p": [0, 0, 1]}), "more than once"),
        (lambda: fvi.Linear({"p": [0.0, 2.0]}), "outside its Interval"),
        (lambda: fvi.Linear({"p": [0.0, np.nan]}), "finite"),
        (lambda: fvi.Linear(fvi.Sobol(9)), "needs a grid"),
        (lambda: fvi.Kernel(5, 0), "bandwidth must be a positive"),
        (lambda: fvi.Kernel(5, {"qq": 1}), "Did you mean 'q'"),
        (lambda: fvi.Kernel(5, kernel="gausian"), "Did you mean 'gaussian'"),
        (lambda: fvi.Kernel(np.full((4, 3), 0.5)), r"shape \[N, 2\]"),
        (lambda: fvi.Simplex([[0, 0], [0.5, 0.5], [1, 1]]), "one plane"),
        (lambda: fvi.Spline(5, degree=0), "degree"),
        (lambda: fvi.Chebyshev(5, points=4), "more than 4 points"),
    ],
)
def test_bad_settings_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        solve(drift(), approximator=make())


@pytest.mark.parametrize("dimension", [9, 20])
def test_a_mesh_too_large_to_build_is_refused(dimension):
    states = {"s": fvi.Interval(0, 1, size=dimension)}
    model = model_of(states, {"m": fvi.Discrete(1)}, lambda x, a, u: ({"s": x.s}, 0))
    with pytest.raises(ValueError, match=r"simplices\. Use fewer nodes"):
        fvi.solve(model, fvi.Simplex(fvi.Sobol(5000)))
