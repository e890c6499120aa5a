"""Adapters for other libraries, none of which is a dependency."""
