"""Stochastic dynamic programs in PyTorch, by fitted value iteration that always converges."""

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
from torchfvi.rl.registration import register_environments
from torchfvi.solution.policy import Policy
from torchfvi.solution.solution import Solution

__all__ = [
    "SDP",
    "BoxWarning",
    "Chebyshev",
    "ConvergenceError",
    "Density",
    "Discrete",
    "Empirical",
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
    "Search",
    "Simplex",
    "Sobol",
    "Solution",
    "Spline",
    "Tabular",
    "Transition",
    "solve",
]

register_environments()

_LATER = {
    "simulate": "analysis.simulation",
    "evaluate": "analysis.evaluation",
    "estimate_error": "analysis.error",
    "sweep": "analysis.sweeps",
    "load": "solution.storage",
    "export": "solution.exporting",
    "SDPEnv": "rl.env",
    "SDPVectorEnv": "rl.vector",
    "from_env": "rl.from_env",
    "save_animation": "rl.animation",
}


def __getattr__(name: str) -> object:
    import importlib

    if name not in _LATER:
        raise AttributeError(name)
    return getattr(importlib.import_module(f"torchfvi.{_LATER[name]}"), name)
