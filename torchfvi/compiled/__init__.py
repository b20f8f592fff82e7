"""The sweep, the search and the step of a traced model, as machine code on the CPU."""
