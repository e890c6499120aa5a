"""Fusing answers: a child takes each part from whichever parent has it best."""
