"""Functions of the record: errors, diagnostics, refinement, modes and merging."""
