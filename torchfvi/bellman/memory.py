"""How much memory a solve cannot do without, and the sizes that no memory would help."""

from torchfvi.approximation.basis import Basis
from torchfvi.errors import in_digits
from torchfvi.memory import free_memory, in_units
from torchfvi.model.problem import Problem

WORKING = 2**26
"""Bytes that any solve may use for its chunks, whatever its budget."""

_MOST_NODES = 2**31 - 1
_MOST_WEIGHTS = 2**36


def check_weights(name: str, basis: Basis, density: bool) -> None:
    """Refuse an averager that reads so many nodes at each node that no sweep would end."""
    wide = [f for f in basis.factors if f.width * basis.size > _MOST_WEIGHTS]
    width = basis.size if density else max((f.width for f in wide if not f.narrowed()), default=1)
    if width * basis.size > _MOST_WEIGHTS:
        raise ValueError(
            f"Each of the {basis.size:,} nodes of {name} would average over {width:,}, and the "
            f"limit is {_MOST_WEIGHTS:,} such weights. Use fewer nodes, or a narrower averager."
        )


def vector_bytes(problem: Problem, nodes: int) -> int:
    """What the vectors over the nodes take."""
    actions = problem.actions
    per_option = len(actions.intervals) + 2 if actions.intervals else int(problem.temperature > 0)
    periods = problem.horizon or 1
    numbers = len(problem.states.columns) + 14 + 3 * actions.combinations * per_option
    return nodes * (numbers + 2 * periods * (1 + len(actions.columns))) * problem.dtype.itemsize


def cache_budget(problem: Problem, nodes: int, budget: float | None) -> int:
    """The bytes left for keeping the operator, after the vectors over the nodes.

    Raises ValueError if not even those fit. The default budget is half of the free memory.
    """
    needed = vector_bytes(problem, nodes)
    free = free_memory(problem.device)
    limit = free if budget is None else min(free, max(budget, WORKING))
    if needed > limit:
        source = "is free" if limit == free else "is the memory_budget"
        raise ValueError(
            f"{problem.name} on {in_digits(nodes)} nodes needs at least {in_units(needed)} of "
            f"memory, and {in_units(limit)} {source}. "
            "Use fewer points per axis, scattered nodes or float32."
        )
    if nodes > _MOST_NODES:
        raise ValueError(f"{problem.name} has {nodes:,} nodes, and the limit is {_MOST_NODES:,}.")
    return max(0, int(min(free, free / 2 if budget is None else budget)) - needed)
