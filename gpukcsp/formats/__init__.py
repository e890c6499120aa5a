"""Bytes to Problem, and assignments to and from solution files; a module for each format."""
