"""This package labels results, and writes them to Zarr.

A *map* is the Dataset that a prediction or a fill gives. An *archive* is a stored map that grows
along one dim, usually time.

- `cf` gives a map its coordinates and attributes, and `packing` the type of its input.
- `labels` turns coordinates of any kind into ones that Zarr can hold.
- `maps` is the entry point for writing. It uses `layout` to decide how a map is stored, and
  `chunks` to compute and store it.
- `archives` appends to an archive, once `compatibility` has found that the map fits it.
- `exact` makes sure that labels, such as dates, read back exactly as they were given.
"""
