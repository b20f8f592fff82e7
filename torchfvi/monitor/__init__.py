"""Watching a solve: TensorBoard, the progress bar, checkpoints and pictures."""
