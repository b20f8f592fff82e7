"""Gymnasium environments, adapters from them, and baselines to compare with."""
