"""The mathematics of reduced basis kriging, on plain arrays. Private.

The model is y = Xβ + Sη + δ + ε: a trend, m basis functions with coefficients η ~ N(0, K),
variation δ that is finer than the basis, and measurement error ε. The data pass through the
modules in this order:

    batch       raw observations or targets, as arrays
    terms       the trend's columns X, the response y and the noise variances
    sums        the sufficient statistics, which add over batches
    system      the same statistics, with the trend made orthonormal
    priors      the sparse precision of η
    likelihood  the factorisation, the likelihood and its derivatives
    posterior   the mean and covariance of η and β
    outputs     predictions, standard errors and simulations
"""
