"""From sums to parameters and posteriors, on plain arrays. Private."""
