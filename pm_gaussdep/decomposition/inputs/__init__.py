"""Tables, labels and options, checked and turned into arrays."""
