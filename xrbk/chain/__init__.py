"""The records of a fit, and the interface that its components share. Private."""
