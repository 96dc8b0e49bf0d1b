"""Results as tables in a notebook."""
