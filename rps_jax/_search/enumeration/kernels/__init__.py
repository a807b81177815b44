"""Pure functions from the cells' sums to scores."""
