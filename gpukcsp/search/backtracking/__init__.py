"""Depth-first search with propagation."""
