"""The provers: cost shifting, mini-buckets and a SAT solver."""
