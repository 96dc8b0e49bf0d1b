"""One module for each part of the manual's figures. Its `blocks()` measures, and yields them."""

# What each needs of the data that we don't ship.
PARTS = {
    "calibration": (),
    "spoilt": (),
    "posterior": (),
    "modes": (),
    "loop": (),
    "climbs": (),
    "kernels": (),
    "safeguards": (),
    "race": ("eprv3", "ionosphere.csv"),
    "speed": (),
    "first_gradient": (),
    "calls": ("eprv3",),
    "dimensions": ("ionosphere.csv",),
    "eprv3": ("eprv3",),
    "batches": (),
    "workers": (),
    "memory": (),
    "plans": ("eprv3",),
    "h100": ("h100_sxm.txtpb",),
    "repartition": (),
    "warm_start": (),
    "javid": (),
    "distributions": (),
    "pictures": (),
}
