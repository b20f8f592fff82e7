"""The loops that Numba compiles, once for all models. `compiled.loading` imports them."""
