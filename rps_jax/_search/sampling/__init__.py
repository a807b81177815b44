"""Markov chains over a block's partitions, as a sampler and as a local search."""
