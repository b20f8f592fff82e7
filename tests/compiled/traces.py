"""Whether a model traces, even if torch is the quicker way to solve it."""

from unittest.mock import patch

import torchfvi as fvi
from torchfvi.bellman.backup import Backup
from torchfvi.bellman.shard import Shard
from torchfvi.model.checks import prepare
from torchfvi.solvers.fixed_point import Limits, plan_operator, why_torch
from torchfvi.solvers.settings import Settings


def why_untraced(model):
    """None if the model's program gives what its code does, or if it has tables and no code."""
    settings = Settings(fvi.Linear(2), fvi.Sobol(8))
    operator = plan_operator(prepare(model), settings, Limits(), Shard())[0]
    if type(operator.discretisation.backup) is not Backup:
        return None
    with patch("torchfvi.compiled.engine.obstacle", return_value=None):
        return why_torch(operator)
