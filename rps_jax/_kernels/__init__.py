"""Pure JAX functions from batches of Σs to pools, losses and bounds.

A Σ is held as its complement, `cuts`: true where the paper's Σ has a 0. An undecided bit is false,
so a node's `cuts` are also its coarsest descendant.

Shape comments throughout the package use these letters:

    B  nodes in a batch             A  axes of a profile (features with a choice to make)
    J  bits of a Σ                  L  levels of an axis
    K  occupied cells               I  pieces of an axis: intervals, or subsets
    S  statistics of a model        P  coefficients of a pool
    M  features                     Q  cells that were asked about
    C  candidates of a block        N  members of a set
    H  pools, padded                T  levels of all axes, less the lowest of each
    k  profiles of a block          X  anything else
"""
