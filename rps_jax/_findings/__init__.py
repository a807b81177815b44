"""What a set has found, decided once, as records. `_show/` only chooses among them and phrases."""
