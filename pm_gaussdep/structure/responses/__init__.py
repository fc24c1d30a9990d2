"""Learning a graph from responses to perturbations: its fit, its stored form and its answers."""
