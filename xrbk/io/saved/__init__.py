"""This package holds the container in which models and statistics are saved."""
