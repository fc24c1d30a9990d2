"""The model of ``using="rows"``: acyclic graphs, scored by how the rows co-vary."""
