"""The sweep on a CPU."""
