"""The optimiser: its state, `ask` and `tell`, stopping rules and the surrogate."""
