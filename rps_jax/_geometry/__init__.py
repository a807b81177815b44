"""Which partitions are permissible: axes, grids of pools, and the rules for merges."""
