"""Episodes in a model or in an environment."""
