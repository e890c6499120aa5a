"""Mini-buckets: variable elimination in which a bucket that outgrows its room is split."""
