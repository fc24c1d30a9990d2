"""Helpers for PyTensor graphs and PyMC models. Importing them loads both."""
