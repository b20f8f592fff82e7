"""What a sweep stores at a state: the value of choosing best, as a mean over the IID states."""

from torch import Tensor

from torchfvi.bellman.discretisation import Outlook
from torchfvi.bellman.expectation.iid_sample import IIDSample
from torchfvi.bellman.present_bias import foreseen_at
from torchfvi.bellman.search.greedy import Greedy
from torchfvi.model.tensors import Named, count_of, joined, rows_of, slices
from torchfvi.pacing import advanced

_CASES = 2**16


def mean_value(
    greedy: Greedy, outlook: Outlook, x: Named, slack: float = 0.0, iid: IIDSample | None = None
) -> Tensor:
    """[B], at any states. No choice is kept, so the memory does not grow with the draws."""
    iid = greedy.discretisation.structure.iid if iid is None else iid
    if iid and greedy.engine and (found := greedy.engine.mean(greedy, outlook, x, iid)) is not None:
        return found
    parts = []
    for rows in slices(count_of(x), _CASES // iid.count):
        if greedy.precision.sweeping and rows.start:
            advanced(rows.start / count_of(x))
        cases = iid.cases(rows_of(x, rows))
        parts.append(iid.mean(foreseen_at(greedy, outlook, cases, slack).value))
    return joined(parts)
