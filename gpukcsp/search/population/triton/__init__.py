"""The sweep on a GPU."""
