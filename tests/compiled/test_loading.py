"""Where the kernels are kept, and what happens when that goes wrong."""

import sys
from functools import cache

import pytest

import torchfvi as fvi
from tests.small_models import Growth
from torchfvi.compiled import loading


@pytest.fixture
def imports(monkeypatch, tmp_path):
    """The folders that the kernels are imported from. An import writes one file, as Numba would."""
    folders = []

    def imported(folder):
        folders.append(folder)
        (folder / "kernel.nbc").write_bytes(b"code")
        return object()

    monkeypatch.setenv("TORCHFVI_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(loading, "_imported", imported)
    monkeypatch.setattr(loading, "_shared_out", lambda folder: None)
    monkeypatch.setattr(loading, "_loaded", loading._loaded.__wrapped__)
    return folders


def test_only_the_first_process_compiles_and_it_says_so(imports, capsys):
    assert loading.is_available() and "compiling" in capsys.readouterr().err
    assert loading.is_available() and not capsys.readouterr().err
    assert list(loading.cache_home().iterdir()) == imports[1:]


def test_a_damaged_cache_is_never_read_and_is_replaced(imports, capsys):
    loading.is_available()
    (folder,) = loading.cache_home().iterdir()
    (folder / "kernel.nbc").write_bytes(b"cods")
    assert loading.is_available() and folder not in imports
    assert loading.is_available() and imports[-1] == folder


def test_a_process_that_finishes_second_leaves_the_first_ones_cache(imports, monkeypatch):
    loading.is_available()
    (folder,) = loading.cache_home().iterdir()
    (folder / "first").touch()
    assert loading._compiled(folder) is not None
    assert list(loading.cache_home().iterdir()) == [folder] and (folder / "first").exists()


def test_with_nowhere_to_write_each_process_compiles(imports, capsys):
    loading.cache_home().write_text("a file, and no folder")
    assert loading.is_available() and "TORCHFVI_CACHE_DIR" in capsys.readouterr().err
    assert not imports[0].exists()


def test_without_numba_torch_runs_with_one_warning(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    monkeypatch.setattr(loading, "_loaded", cache(loading._loaded.__wrapped__))
    with pytest.warns(RuntimeWarning, match="Numba could not be loaded") as caught:
        solution = fvi.solve(Growth(), fvi.Linear(30), fvi.Sobol(8))
        assert fvi.explain(Growth()).reason == "Numba cannot be loaded"
    assert len(caught) == 1 and caught[0].filename == __file__ and solution.converged
