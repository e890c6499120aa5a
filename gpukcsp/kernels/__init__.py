"""Arrays in, arrays out: draw, project, pick and score, in torch, numba and Triton behind one interface."""
