"""Iteration to the fixed point. Solvers report through one callback, and write nothing."""
