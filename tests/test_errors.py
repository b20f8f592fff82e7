"""The library's own silences leave the user's warnings as they were."""

import threading
import warnings

import pytest

import torchfvi as fvi
from tests.known_values import Annuity
from tests.small_models import drift
from torchfvi.errors import withheld


@pytest.mark.filterwarnings("ignore::torchfvi.BoxWarning")
def test_a_warning_that_was_shown_is_not_shown_again():
    def work():
        solution = fvi.solve(drift(), fvi.Linear(20), fvi.Sobol(16))
        solution.policy(solution.nodes[:2])
        fvi.sweep(Annuity, [{"pay": 1.0}], workers=1)

    work()  # What it imports may add filters.
    with warnings.catch_warnings(record=True, action="default") as shown:
        for _ in range(2):
            warnings.warn("the user's own", stacklevel=1)
            work()
    assert [str(w.message) for w in shown if w.category is UserWarning] == ["the user's own"]


def test_only_the_named_warnings_of_this_thread_are_withheld():
    with warnings.catch_warnings(record=True, action="always") as shown:
        before = list(warnings.filters)
        with withheld(UserWarning, "a") as kept:
            other = threading.Thread(target=warnings.warn, args=["another thread's"])
            other.start()
            other.join()
            warnings.warn("a subclass", fvi.BoxWarning, stacklevel=1)
            warnings.warn("a kind apart", RuntimeWarning, stacklevel=1)
            warnings.warn("some other text", stacklevel=1)
        assert warnings.filters == before
    assert kept == [(fvi.BoxWarning, "a subclass")]
    assert [str(w.message) for w in shown] == [
        "another thread's",
        "a kind apart",
        "some other text",
    ]
