"""Stochastic dynamic programs in PyTorch, by fitted value iteration that always converges."""

from torchfvi.accuracy.error import ErrorEstimate, estimate_error
from torchfvi.approximation.approximator import Adaptive
from torchfvi.approximation.chebyshev import Chebyshev
from torchfvi.approximation.kernel import Kernel
from torchfvi.approximation.linear import Linear
from torchfvi.approximation.nearest import Nearest
from torchfvi.approximation.samplers import Density, MonteCarlo, Quadrature, Sobol
from torchfvi.approximation.simplex import Simplex
from torchfvi.approximation.spline import Spline
from torchfvi.approximation.stratified import Stratified
from torchfvi.bellman.search.settings import Search
from torchfvi.calibration.equilibria import Equilibrium, equilibrium
from torchfvi.calibration.sweeps.entry import sweep
from torchfvi.errors import AccuracyWarning, BoxWarning, ConvergenceError, ModelError
from torchfvi.explaining import Explanation, explain
from torchfvi.exporting.entry import export
from torchfvi.gradients.scores import scores
from torchfvi.model.iid import IID
from torchfvi.model.markov_chain import MarkovChain
from torchfvi.model.preferences import CVaR, EpsteinZin, PresentBias, RiskSensitive
from torchfvi.model.registry import Registration
from torchfvi.model.sdp import SDP, Transition
from torchfvi.model.shocks.empirical import Empirical
from torchfvi.model.tabular import Tabular
from torchfvi.model.variables import Discrete, Interval
from torchfvi.rl import twins  # noqa: F401 (lets solve take environments and their ids)
from torchfvi.rl.animation import save_animation
from torchfvi.rl.env import SDPEnv
from torchfvi.rl.from_env import from_env
from torchfvi.rl.registration import register_environments
from torchfvi.rl.vector import SDPVectorEnv
from torchfvi.simulation.evaluation import Evaluation, evaluate
from torchfvi.simulation.experience import Experience, collect
from torchfvi.simulation.regret import Regret, regret
from torchfvi.simulation.trajectories import Trajectories, simulate
from torchfvi.solution.choices import Choices
from torchfvi.solution.policy import Policy
from torchfvi.solution.population import Population
from torchfvi.solution.solution import Solution, load
from torchfvi.solving import solve

__all__ = [
    "IID",
    "SDP",
    "AccuracyWarning",
    "Adaptive",
    "BoxWarning",
    "CVaR",
    "Chebyshev",
    "Choices",
    "ConvergenceError",
    "Density",
    "Discrete",
    "Empirical",
    "EpsteinZin",
    "Equilibrium",
    "ErrorEstimate",
    "Evaluation",
    "Experience",
    "Explanation",
    "Interval",
    "Kernel",
    "Linear",
    "MarkovChain",
    "ModelError",
    "MonteCarlo",
    "Nearest",
    "Policy",
    "Population",
    "PresentBias",
    "Quadrature",
    "Registration",
    "Regret",
    "RiskSensitive",
    "SDPEnv",
    "SDPVectorEnv",
    "Search",
    "Simplex",
    "Sobol",
    "Solution",
    "Spline",
    "Stratified",
    "Tabular",
    "Trajectories",
    "Transition",
    "collect",
    "equilibrium",
    "estimate_error",
    "evaluate",
    "explain",
    "export",
    "from_env",
    "load",
    "register_environments",
    "regret",
    "save_animation",
    "scores",
    "simulate",
    "solve",
    "sweep",
]

register_environments()
