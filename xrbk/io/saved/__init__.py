"""The container in which models and statistics are saved."""
