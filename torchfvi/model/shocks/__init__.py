"""Distributions, from torch, SciPy or data, behind one interface."""
