"""A posterior over directed acyclic graphs, from observations and interventions."""
