"""The job, numbered in the order that data meet it. `fit` strings the stages together. Private.

The files without a number use a finished fit, or run the stages several times.
"""
