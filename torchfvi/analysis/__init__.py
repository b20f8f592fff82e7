"""What is done with solutions: simulation, error estimates, gradients and sweeps."""
