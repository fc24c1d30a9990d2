"""The exchange algorithm, which samples θ without the normaliser."""
