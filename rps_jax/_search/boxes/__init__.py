"""Branch and bound over one profile, from its table of boxes."""
