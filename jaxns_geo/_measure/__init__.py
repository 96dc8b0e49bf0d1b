"""The evidence with its error and its derivatives, and the checks of a run."""
