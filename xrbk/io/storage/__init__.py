"""This package handles Zarr stores, whatever is to be written in them.

`addresses` says where a store is, and `contents` reads and writes its keys. `stores` builds on them
to write or replace a whole store safely, with `folders` for the case of a local folder.
`zarr_internals` holds everything that depends on more than zarr's documented interface.
"""
