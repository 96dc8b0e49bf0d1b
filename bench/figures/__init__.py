"""One module for each part of the manual's figures. Its `blocks()` measures, and yields them."""

# Whether each needs the data that we don't ship.
PARTS = {
    "calibration": False,
    "spoilt": False,
    "posterior": False,
    "modes": False,
    "kernels": False,
    "safeguards": False,
    "speed": False,
    "calls": True,
    "dimensions": True,
    "eprv3": True,
    "batches": False,
    "workers": False,
    "lowering": False,
    "repartition": False,
    "warm_start": False,
    "javid": False,
    "distributions": False,
    "pictures": False,
}
