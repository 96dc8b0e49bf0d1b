"""The speed benchmark: the time to a given error of ln Z, beside other nested samplers."""
