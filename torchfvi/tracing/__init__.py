"""A model as a graph of scalar operations, and the plan that follows from it."""
