"""The model of ``using="responses"``: graphs with cycles, from what perturbations did to means."""
