"""Watching a solve: TensorBoard and the progress bar."""
