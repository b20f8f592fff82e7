"""Many states: a trend, and scattered nodes, found where the episodes go."""
