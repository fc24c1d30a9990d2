"""Tests of a network's assumptions, on what is left of each node."""
