"""A finished set, and the conclusions that can be read from it.

A member is one candidate of each block. Analyses work on a block's few distinct candidates, and
touch the members only to add up their weights.
"""
