"""With ``footprint="cell"``, each value is a mean over a grid cell, and maps refine those means."""
