"""The stages of a solve. Each takes what it needs, reports to the incumbent, and returns what it made."""
