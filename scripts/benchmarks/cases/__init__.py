"""Each module has `comparisons()`, which runs torchfvi and a peer on one kind of problem."""
