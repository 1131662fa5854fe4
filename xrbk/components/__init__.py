"""These are the parts of a fit, in a folder each. All of it is private.

`global_levels` and `grid` are the two engines. The others rest on those, and not on each other.
"""
