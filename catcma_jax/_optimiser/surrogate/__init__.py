"""A model of the objective that picks each generation. Its dense work takes one run at a time."""
