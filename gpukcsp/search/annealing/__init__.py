"""Simulated annealing, and the merging of annealed assignments."""
