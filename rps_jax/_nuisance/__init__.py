"""Predictions of one column from the others: by cells, additive, or learned."""
