"""The checks with which every solve ends. None of them may cost the solution."""

import contextlib

import torch

from torchfvi.accuracy.boundary import Boundary
from torchfvi.accuracy.box import BoxEffect, box_effect, warn_of_edges
from torchfvi.accuracy.coarseness import coarseness
from torchfvi.accuracy.visits import Subgrid
from torchfvi.errors import AccuracyWarning, ModelError, dispensable, warn
from torchfvi.solvers.record import Record
from torchfvi.solvers.rounding import warn_of_rounding
from torchfvi.solvers.trends.planning import misfit


def verify(record: Record, is_cut_short: bool) -> None:
    """Warn of rounding, of a box that shapes the answer, and of a fit that is far too coarse."""
    warn_of_rounding(record)
    if not record.problem.states.intervals:
        return
    effect, grid, fault = BoxEffect(), None, None
    with dispensable("The check of the box"), torch.no_grad():
        with contextlib.suppress(ModelError):
            grid = Subgrid(Boundary(record, exact=False))
        effect = box_effect(record, grid=grid)
    # Episodes that leave the box earn other than was promised too. Only a grid can tell which.
    if grid is not None and not is_cut_short and (grid.count or not effect.edges):
        with dispensable("The check of the fit"):
            fault = coarseness(grid)
    warn_of_edges(record, effect)
    if (fault := misfit(record) or fault) is not None:
        warn(fault, AccuracyWarning)
