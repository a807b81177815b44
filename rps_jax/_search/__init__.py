"""The host's half of the engine: one frontier loop, the trees that it walks, and their product.

Scores here leave out the constant that no partition can change; `solve` adds it back.
"""
