"""Levels finer than the global basis, solved in overlapping square tiles."""
