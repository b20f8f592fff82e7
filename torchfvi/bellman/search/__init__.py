"""The best action at a batch of states."""
