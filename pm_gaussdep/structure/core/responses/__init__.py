"""The response model: a graph with cycles, learned from what the perturbations did."""
