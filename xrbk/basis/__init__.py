"""This private package builds the m basis functions of the model y = Xβ + Sη + δ + ε.

`geometry` places coordinates in space. `regions` and `footprint` describe the area to cover,
`lattices` puts knots over it, and `levels` makes those of one spacing a resolution of the basis.
`functions` holds the levels together, `index` derives what the solvers need, and `kernels`
evaluates the functions at points.
"""
