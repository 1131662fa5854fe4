"""The compiled passes over points, and the cells and vectors that make them fast."""
