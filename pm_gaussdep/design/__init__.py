"""Which experiment to run next on a known graph."""
