"""Rivals to a learned graph, by which it is checked: a hidden factor, and feedback."""
