"""A solve's record on disk, and checkpoints."""
