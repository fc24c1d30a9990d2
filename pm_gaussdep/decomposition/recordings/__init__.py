"""Decompositions along time, across subjects, and from the past of series to their future."""
