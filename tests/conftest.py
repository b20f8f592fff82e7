import os

if "PYTEST_XDIST_WORKER" in os.environ:
    # Parallel workers that each spin up every core slow each other down several times over.
    # Numba, which QuantEcon starts, shares torch's OpenMP pool and would widen it again.
    os.environ["OMP_NUM_THREADS"] = os.environ["NUMBA_NUM_THREADS"] = "1"
