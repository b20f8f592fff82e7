"""How good an answer is: the error estimate, the box check and refinement."""
