"""Nodes, and the averagers that extend values on the nodes to the whole box.

An averager maps a point to nonnegative weights on nodes that sum to one, so it never widens the
distance between two value functions.
"""
