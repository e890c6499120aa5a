"""The rounding schemes, their guarantees, and the Rounder that draws and scores samples."""

SAMPLINGS = ("auto", "independent", "paired")
