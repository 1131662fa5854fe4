"""The tiles krige detail that is finer than the global basis, in small overlapping solves.

    g(y) = trend + global levels + Σ stages + δ + ε

A *stage* is a model with zero mean for the residuals of all before it. It has two levels of knots:
a coarse one, which takes the place of the finest level so far, and one four times as fine. It is
not solved in one piece, but in overlapping square *tiles*. A solved tile is a *patch*, and
neighbouring patches are blended. Tiles lie on flat *charts*, of which a globe needs six.

A fit (`fitting`) estimates each stage's parameters on a few small windows (`layout`,
`estimation_tasks`, `estimating`), and tunes the errors in gaps (`rehearsing`). The last stage has
by far the most tiles, and those are solved only when a target needs them (`answers`). So the model
keeps its observations (`state`). `tasks` brings them to the tiles, `tile` solves one, and
`tiled_field` predicts from the patches.
"""
