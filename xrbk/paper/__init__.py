"""The estimators that only the paper's model uses. Private."""
