"""Measure the manual's figures, and write them into its pages.

    python -m bench --data FOLDER           all of them, in about five hours on one core
    python -m bench speed calibration       some parts
    python -m bench try torus6 REAL --set num_steps=3 --seeds 5        print a calibration
    python -m bench gpu --help              check and time a GPU

FOLDER holds ionosphere.csv, from the UCI Machine Learning Repository; eprv3/, with the
rvs_000N.txt and prior_bounds_000N.txt of the EPRV3 Evidence Challenge; nist/, with the .dat files
of NIST's Statistical Reference Datasets for nonlinear regression; and h100_sxm.txtpb, the
description of that card in the source of XLA. Peers are installed under .bench/. Every measurement
is kept there too, so `--resume` takes up a command that was cut off.
The exit status is 1 if a check fails.
"""

import argparse
import ast
import importlib
import os
import sys
import warnings
from pathlib import Path

import jax

import jaxns_geo as jg
from bench import cells, gpu, manual, problems
from bench.figures import PARTS, calibration


def _setting(text):
    name, _, value = text.partition("=")
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, value


def _flags(argv):
    parser = argparse.ArgumentParser(
        "python -m bench", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    add("--data", type=Path, metavar="FOLDER", help="the data that we don't ship")
    add("--resume", action="store_true", help="use the measurements that were kept")
    add("--set", nargs="+", type=_setting, default=[], help="for try: arguments of sample")
    add("--seeds", type=int, default=20, help="for try")
    flags = parser.parse_args(argv)
    if flags.parts[0] == "try":
        return flags
    if unknown := [part for part in flags.parts if part not in PARTS]:
        parser.error(f"{unknown[0]} is not one of {', '.join(PARTS)}")
    if flags.set:
        parser.error("--set goes with try. The manual's figures have fixed settings.")
    for part in flags.parts:
        for name in PARTS[part]:
            if not (flags.data and (flags.data / name).exists()):
                parser.error(f"{part} needs --data FOLDER, with {name} in it")
    return flags


def main(argv):
    if argv[:1] == ["gpu"]:
        return gpu.main(argv[1:])
    flags = _flags(argv)
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jg.SamplingWarning)  # the tables count them
    if flags.data:
        os.environ[problems.DATA] = str(flags.data.resolve())
    if flags.resume:
        cells.recall()
    if flags.parts[0] == "try":
        groups = flags.parts[1:] or ["CALIBRATION"]
        names = [n for x in groups for n in (getattr(problems, x) if x.isupper() else [x])]
        return calibration.try_out(names, flags.seeds, dict(flags.set))
    passed = True
    for part in flags.parts:
        for block in importlib.import_module(f"bench.figures.{part}").blocks():
            print(f"\n{block.name}{'' if block.passes else ': FAILED'}\n\n{block.text}", flush=True)
            manual.write(block)
            passed &= block.passes
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
