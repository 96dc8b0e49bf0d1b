"""Files: our own format, checkpoints, and exports to other packages.

A file of an earlier format becomes one of the present format as it is read, in `migration`.
"""
