"""This package turns xarray's labels and attributes into plain arrays of numbers.

Data and targets go through it in this order:

1. `conventions` brings other libraries' habits to those of CF.
2. `coordinates` finds x and y, with the help of `crs` and `units`.
3. `variables` unpacks and masks each variable that is needed.
4. `times` and `passes` arrange the observations by time, if there is ``time=``.
5. `aligning` puts all the arrays on the same dims and chunks, for the computation to read.

`grid` and `edges` describe places that lie on a grid.
"""
