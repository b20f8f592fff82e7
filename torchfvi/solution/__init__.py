"""The result of a solve: its value, its greedy policy, and the files that they go into."""
