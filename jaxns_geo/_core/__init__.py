"""Tools that know nothing of any sampler: arrays, random numbers, the record and the plan."""
