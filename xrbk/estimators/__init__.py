"""Ways to estimate a covariance, and to choose a basis. Private."""
