"""The drivers, which decide what a run does next.

`loop` is that of `sample`. After a first descent it takes the first action that applies, from a
short list, until none does. `fixed` takes the same actions once each, in one traced program, for
`log_evidence` and `sample_many`. `many` hands the loop whatever data sets need more than that.
"""
