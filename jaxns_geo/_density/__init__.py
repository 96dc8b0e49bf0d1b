"""Densities that are fitted to a posterior, so that it can be measured by drawing from them.

A *density* can be drawn from and evaluated, exactly and with its normalisation. That is all that
the importance sampler asks of one, so a poor fit costs draws and never makes an answer wrong.

A run has one *mixture*. Its *bulk* is fitted to samples, and starts from what the descent found.
Its *peaks* are placed on the summits that climbs found. Where either is a thin, curved *valley*, it
is fitted in coordinates that a *straightening* gives.
"""
