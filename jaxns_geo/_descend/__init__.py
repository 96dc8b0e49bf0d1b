"""From the prior to the posterior: the step, and the loops that repeat it."""
