"""Fast array routines with plain mathematical contracts. They know nothing of CatCMA."""
