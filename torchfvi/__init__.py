"""Stochastic dynamic programs in PyTorch, by fitted value iteration that always converges."""

from torchfvi.analysis.error import ErrorEstimate, estimate_error
from torchfvi.analysis.evaluation import Evaluation, evaluate
from torchfvi.analysis.simulation import Trajectories, simulate
from torchfvi.analysis.sweeps import sweep
from torchfvi.api import solve
from torchfvi.approximation.chebyshev import Chebyshev
from torchfvi.approximation.kernel import Kernel
from torchfvi.approximation.linear import Linear
from torchfvi.approximation.nearest import Nearest
from torchfvi.approximation.samplers import Density, MonteCarlo, Quadrature, Sobol
from torchfvi.approximation.simplex import Simplex
from torchfvi.approximation.spline import Spline
from torchfvi.bellman.search import Search
from torchfvi.errors import BoxWarning, ConvergenceError, ModelError
from torchfvi.model.chain import MarkovChain
from torchfvi.model.empirical import Empirical
from torchfvi.model.sdp import SDP, Transition
from torchfvi.model.tabular import Tabular
from torchfvi.model.variables import Discrete, Interval
from torchfvi.registry import Registration
from torchfvi.rl.animation import save_animation
from torchfvi.rl.env import SDPEnv
from torchfvi.rl.from_env import from_env
from torchfvi.rl.registration import register_environments
from torchfvi.rl.vector import SDPVectorEnv
from torchfvi.solution.exporting import export
from torchfvi.solution.policy import Policy
from torchfvi.solution.solution import Solution
from torchfvi.solution.storage import load

__all__ = [
    "SDP",
    "BoxWarning",
    "Chebyshev",
    "ConvergenceError",
    "Density",
    "Discrete",
    "Empirical",
    "ErrorEstimate",
    "Evaluation",
    "Interval",
    "Kernel",
    "Linear",
    "MarkovChain",
    "ModelError",
    "MonteCarlo",
    "Nearest",
    "Policy",
    "Quadrature",
    "Registration",
    "SDPEnv",
    "SDPVectorEnv",
    "Search",
    "Simplex",
    "Sobol",
    "Solution",
    "Spline",
    "Tabular",
    "Trajectories",
    "Transition",
    "estimate_error",
    "evaluate",
    "export",
    "from_env",
    "load",
    "register_environments",
    "save_animation",
    "simulate",
    "solve",
    "sweep",
]

register_environments()
