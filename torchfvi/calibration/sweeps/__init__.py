"""Solving a model at each of a list of points, in one process or several."""
