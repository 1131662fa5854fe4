"""This private package has the estimators that only the paper's own model uses.

The paper is "Reduced Basis Kriging for Big Spatial Fields" by Pazdernik, Maitra, Nychka and Sain.
`reduced` is its estimator, `em` and `moments` are those that it compares with, and `polish` is a
trend. xrbk's default, restricted maximum likelihood with a Markov prior, is in `estimators`.
"""
