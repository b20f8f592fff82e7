"""What a `Solution` and its `Policy` share: the record behind them."""

from torchfvi.solvers.record import Record


class Handle:
    """A user's view of a record. The record is no attribute, so that it is no promise."""

    def __init__(self, record: Record) -> None:
        super().__init__()
        self._record = record


def record_of(handle: Handle) -> Record:
    return handle._record
