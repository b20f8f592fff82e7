"""Derivatives of a solution with respect to its model's parameters."""
