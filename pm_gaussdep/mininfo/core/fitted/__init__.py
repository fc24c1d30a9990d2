"""What a value of θ implies: conditional distributions, new rows, and joint tables."""
