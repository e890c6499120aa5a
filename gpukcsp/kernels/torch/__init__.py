"""The readable reference, in plain torch on any device."""
