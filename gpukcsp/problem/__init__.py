"""The model, its builder, exact scoring, Trevisan's reduction and generators."""
