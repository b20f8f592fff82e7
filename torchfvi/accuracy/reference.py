"""Stand-ins for the true Bellman operator: larger independent samples, and a finer search."""

import math
from dataclasses import dataclass

import torch

from torchfvi.accuracy.tails import TailedQuadrature, TailedSobol, TailedStrata
from torchfvi.approximation.approximator import Layout
from torchfvi.approximation.nearest import Nearest
from torchfvi.approximation.samplers import MonteCarlo, Quadrature, Sampler, Sobol
from torchfvi.approximation.stratified import Stratified
from torchfvi.bellman.discretisation import Discretisation, Outlook
from torchfvi.bellman.expectation.sample import ShockAxis
from torchfvi.bellman.expectation.structure import draw_sample
from torchfvi.bellman.lookahead import Outlooks
from torchfvi.bellman.search.greedy import Greedy
from torchfvi.bellman.search.settings import Search, scan_size
from torchfvi.model.shocks.laws import FiniteLaw
from torchfvi.model.tabular import is_tabulated
from torchfvi.solvers.record import Record

_STREAM = 104_729
"""Added to the seed, so that no reference shares its draws with the solution."""

_MOST_DRAWS, _FEW_SHOCKS, _NO_TAILS = 2**17, 3, 4.0
_REFINING = 32
"""About how many more actions a search tries after its scan, for each continuous action."""

_ALONG_AN_EDGE = 16
"""How many times longer several actions are searched where a reward of -inf limits them."""

_CALL = 12
"""What one call of the model costs, in look-ups of the value."""

_IN_A_CLOUD, _SMOOTHING = 20, 4
"""What a point's weights cost among scattered nodes, and for a kernel or a spline on a grid."""


@dataclass
class Views:
    """One period's future, under three samples of rising size. They are one where none is drawn."""

    own: Outlook
    larger: Outlook
    """To choose actions with."""
    largest: Outlook
    """To value them with. Its distance from `larger` shows how far it can be trusted."""


class Reference:
    """What a solution is measured against. `budget` bounds the work, in look-ups of the value."""

    def __init__(self, record: Record, budget: float, reach: float | None) -> None:
        """The samples go out to normal scores of `reach`, or else have no draws for the tails."""
        self.record, self.problem, self.reach = record, record.problem, reach
        own, settings = record.discretisation, record.settings
        self.seed = settings.seed + _STREAM
        self.greedy = record.greedy
        self.search = _finer(settings.search, self.greedy.dimension)
        self.finer = Greedy(own, self.search)
        self.others: list[Discretisation] = []
        if settings.density:
            self.others = [own.on(layout.build(self.seed)) for layout in self._clouds(budget)]
        elif is_sampled(record):
            self.others = [
                own.under(
                    draw_sample(self.problem, sampler, self.seed + k, own.basis.trend is not None)
                )
                for k, sampler in enumerate(self._samplers())
            ]

    def views(self, t: int) -> Views:
        """The future as period `t` sees it."""
        own = self.record.outlooks.at(t)
        return Views(own, *[self._outlook(other, t) for other in self.others] or [own, own])

    def work(self) -> float:
        """The cost of testing one state, in look-ups of the value."""
        own, greedy = self.record.discretisation, self.greedy
        small, larger, largest = map(_cost, [own, *(self.others or [own, own])])
        work = small * _tries(greedy) + (small * _tries(self.finer) if greedy.dimension else 0)
        if self.others:
            work += larger * greedy.options * (1 + _REFINING * greedy.dimension)
            work += largest * (greedy.options + 1 if self.problem.temperature > 0 else 2)
        if self.record.iid:
            cases = sum(each.structure.iid.count for each in (own, own, *self.others))
            work += cases * small * _tries(greedy)
        if greedy.refines and greedy.dimension > 1 and self.record.rule.bars_actions:
            work *= _ALONG_AN_EDGE
        depth = self.record.settings.lookahead if self.problem.states.intervals else 1
        if depth > 1:
            work += small * greedy.options * (greedy.options * own.backup.draws) ** (depth - 1)
        return work

    def _outlook(self, other: Discretisation, t: int) -> Outlook:
        record, horizon = self.record, self.problem.horizon
        if not other.density or t + 1 == horizon:
            return Outlooks(
                other, self.greedy, record.iterate.values, 1, record.iterate.frontier
            ).at(t)
        later = 0 if horizon is None else t + 1
        x = self.problem.with_period(other.basis.nodes, later)
        return other.outlook(record.value(x, later))

    def _samplers(self) -> list[Sampler]:
        sampler, reach = self.record.settings.sampler, self.reach
        sample = self.record.discretisation.structure.sample
        axes, draws = sample.every_axis, max(map(_draws, (sample.axes, self.record.iid.axes)))
        if isinstance(sampler, Quadrature):
            # Against a rule that is exact for smooth values, any drawn sample would be the worse.
            dimension = sum(scores.shape[1] for axis in axes for scores in axis.scores.values())
            most = min(int(4096 ** (1 / dimension)), max(512, 4 * sampler.n))
            # Strata for the tails would swell a product of many short rules.
            laws = self.problem.typical_laws(*self.record.discretisation.structure.point).values()
            reaches = most >= 16 and all(law.gaussian or isinstance(law, FiniteLaw) for law in laws)
            if most >= 2 * sampler.n + 2 and (reach is None or dimension <= 2 or reaches):
                # One rule has a node in the middle and one a gap, or both would miss a jump there.
                larger = max(most // 4, (3 * sampler.n + 1) // 2)
                sizes = larger + (most - larger + 1) % 2, most
                return [
                    Quadrature(n)
                    if reach is None or (dimension > 2 and n < most)
                    else TailedQuadrature(n, reach)
                    for n in sizes
                ]
        if isinstance(sampler, MonteCarlo) and draws > 1024:
            draws = max(draws // 8, 1024)  # So few Sobol points still do far better.
        larger = min(2 ** math.ceil(math.log2(max(2 * draws, 256))), _MOST_DRAWS)
        sizes = larger, min(8 * larger, 2 * _MOST_DRAWS)
        return [self.draws(n) for n in sizes]

    def draws(self, count: int) -> Sampler:
        """So many, with the reach. On few shocks, only strata can outdo strata."""
        axes = self.record.discretisation.structure.sample.every_axis
        dimension = max(sum(s.shape[1] for s in axis.scores.values()) for axis in axes)
        if isinstance(self.record.settings.sampler, Stratified) and dimension <= _FEW_SHOCKS:
            return TailedStrata(count, self.reach or _NO_TAILS)
        return Sobol(count) if self.reach is None else TailedSobol(count, self.reach)

    def _clouds(self, budget: float) -> list[Layout]:
        """More nodes for the density form. The value at each of them takes a search."""
        own, states = self.record.discretisation, self.problem.states
        affordable = budget / (_cost(own) * _tries(self.greedy) * states.combinations)
        wanted = max(16 * own.basis.size / states.combinations, 2048)
        count = 2 ** int(math.log2(max(min(wanted, affordable), 512)))
        return [Layout.of(Nearest(Sobol(n)), states) for n in (count // 2, count)]


def _draws(axes: list[ShockAxis]) -> int:
    return math.prod(len(axis.weights) for axis in axes if axis.weights is not None)


def is_sampled(record: Record) -> bool:
    """Whether some shock or IID state is not summed exactly."""
    axes = record.discretisation.structure.sample.every_axis
    return any(axis.scores for axis in axes) and not is_tabulated(record.problem.model)


def quadrature_dimension(record: Record) -> int:
    """The number of shocks that a quadrature rule is a product over; 0 for other samplers."""
    if not isinstance(record.settings.sampler, Quadrature):
        return 0
    axes = record.discretisation.structure.sample.every_axis
    return sum(scores.shape[1] for axis in axes for scores in axis.scores.values())


def search_work(record: Record) -> float:
    """The cost of the policy's action at one state, in look-ups of the value."""
    greedy, own = record.greedy, record.discretisation
    depth = record.settings.lookahead if record.problem.states.intervals else 1
    return _tries(greedy) * _cost(own) * (greedy.options * own.backup.draws) ** (depth - 1)


def sweep_work(record: Record) -> float:
    """The cost of one sweep of a solution's nodes, in look-ups of the value."""
    return (
        record.basis.size * record.iid.count * _tries(record.greedy) * _cost(record.discretisation)
    )


def _tries(greedy: Greedy) -> int:
    """About how many actions a search values at one state."""
    refining = _REFINING * greedy.dimension**2 * (1 if greedy.precision.smooth else 6)
    return greedy.candidates + greedy.options * greedy.refines * refining


def _cost(discretisation: Discretisation) -> int:
    """Of one action at one state."""
    backup = discretisation.backup
    if discretisation.density:
        return _CALL + 2 * backup.draws
    if backup.by_parts:
        return _CALL + 2 * backup.table_work
    basis = discretisation.basis
    if basis.trend is not None and any(f.narrowed() for f in basis.factors):
        return _CALL + _SMOOTHING * backup.draws
    finding = _IN_A_CLOUD if basis.axes is None else 0 if basis.interpolates else _SMOOTHING
    return _CALL + max(backup.entries // 2, backup.draws) + finding * backup.draws


def _finer(search: Search, dimension: int) -> Search:
    """A scan that shares few points with that of `search`, refined to the end."""
    scan = scan_size(search, dimension)
    finer = max(2 * scan, 66) if dimension == 1 else scan + max(1, scan // max(dimension, 1))
    return Search(finer, min(search.tolerance, torch.finfo(torch.float64).eps ** 0.6))
