"""The fixed sample of the shocks, and expectations over it."""
