"""Search by unit propagation and clause learning, for constraints under which one change forces many others."""
