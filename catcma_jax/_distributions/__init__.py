"""The search distributions and their updates, on flat arrays with runs in the lanes."""
