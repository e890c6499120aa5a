"""Annealing many walkers in lockstep: all of them visit the same variable at the same time."""
