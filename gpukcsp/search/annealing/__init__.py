"""Simulated annealing of one walker."""
