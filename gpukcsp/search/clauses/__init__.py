"""Annealing by clause moves: make one conjunction true, and give up those that it contradicts."""
