"""Many solves of one model, at different parameters."""
