"""Bucket elimination over parts of small treewidth."""
