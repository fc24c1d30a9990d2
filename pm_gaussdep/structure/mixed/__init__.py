"""The mixed graph model: edges that may form loops, links, and hidden factors."""
