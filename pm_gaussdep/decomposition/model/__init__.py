"""What goes into a PyMC model."""
