"""The optional parts of a fit, a folder each. They do not know of each other. Private."""
