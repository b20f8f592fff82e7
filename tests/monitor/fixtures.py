import sys

import pytest


@pytest.fixture(autouse=True)
def no_matplotlib(monkeypatch):
    """As in an install without extras. It is also much the quicker way to draw."""
    monkeypatch.setitem(sys.modules, "matplotlib", None)
