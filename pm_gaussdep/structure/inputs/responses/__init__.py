"""Screens, as tables, AnnData or sparse matrices, reduced to sufficient statistics."""
