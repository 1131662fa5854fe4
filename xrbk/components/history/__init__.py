"""The history is the component that ``time=`` adds: it predicts each slice from the other times.

    g(y(s, t)) = trend(t) + smooth field(s, t) + detail(s, t) + anomaly(s, t) + δ + ε

s is a place, t a time and g the transform. The first three terms are the *temporal prediction*,
which is made from the other times alone. The later components krige the anomaly in space.

- The *trend* is a slice's level and its slopes on the covariates. A slice with data leaves its own
  trend to the fit of its anomaly, and only a time without data takes it from the other times.
  The slopes that a slice cannot learn by itself are in `borrowed_slopes`.
- The *smooth field* is what the global levels can follow. It is kept at their finest knots.
- The *detail* is the residual from the smooth field. It exists only where the places are *fixed*,
  that is, the same at all times, as pixels and stations are.

A *series* is all the slices of one band, height or ensemble member, and the series are independent.
Within one, the level, the smooth field at each knot and the detail at each place each follow

    cov(lag) = slow × exp(-lag / season) + fast × exp(-lag / memory) + noise × [lag = 0],

with three sets of parameters. The slow part is the *persistent pattern*.

The model is solved in steps, which `fitting` strings together:

1. `smooth_fields` fits each slice alone, and `detail` finds its residuals at fixed places.
2. `temporal_model` estimates the temporal covariances. Its result is the `state`.
3. `smoother` predicts from the other times by a Kalman smoother, in the tasks of `smoother_tasks`.
4. The rest of the chain is fitted to the anomalies, and `answers` adds the two predictions.

With ``smooth=True``, the further component in `course` smooths the resulting maps along time.

The errors of the temporal prediction are part of a slice's anomalies, so the anomalies' kriging
variance already covers their usual size. Only the *excess variance* is added to it: the amount by
which the smoother's variance at a target exceeds its mean over the slice's own observations.
"""
