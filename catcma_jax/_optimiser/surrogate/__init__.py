"""A model of the objective that picks each generation. Its functions take a single run."""
