"""Time and memory of jointpp on one thread, alone and against TMB, lme4 and rstanarm.

    python scripts/benchmark.py [CASE ...] [--data FOLDER] [--against CHECKOUT]

Each case runs in a process of its own, so that its peak memory is its own. Short times are medians, after a warm-up.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks import fits, large, mending, peers, surfaces, surroundings
from benchmarks.measure import ONE_THREAD, CommandLine, Lines, peak

Case = Callable[[CommandLine], Lines]


def by_name(*cases: Case) -> dict[str, Case]:
    return {case.__name__: case for case in cases}


NEED_R: dict[str, Case] = {
    "tmb_auctions": peers.tmb,
    **{f"tmb_{n}": partial(peers.tmb, subjects=n) for n in (200, 2000)},
    **by_name(peers.lme4, peers.rstanarm, surfaces.surfaces),
}
NEED_DATA = {"auctions", "tmb_auctions", "fires", "mending_cirrhosis"}
CASES: dict[str, Case] = {
    **by_name(fits.auctions, fits.rochester, fits.memory, fits.minibatches),
    **by_name(fits.events_per_subject, fits.student_t, fits.fires, fits.large_basis),
    **{f"{n}_responses": partial(large.many_responses, responses=n) for n in (8, 16)},
    **by_name(large.many_components, large.cohort, large.rare_response, large.survivors, large.liver_trial),
    "cohort_one_component": partial(large.cohort, components=(1, 1)),
    "cohort_two_cores": partial(large.cohort, workers=2),
    "cohort_tenfold": partial(large.cohort, times=10),
    **{
        f"mending_{name}": case
        for name, case in by_name(mending.liver, mending.cirrhosis, mending.many_visits, mending.repeated_doses).items()
    },
    "mending_tenfold": partial(mending.liver, times=10),
    **{str(n): partial(fits.scale, subjects=n) for n in (10_000, 100_000, 1_000_000)},
    **by_name(surroundings.reading, surroundings.reading_dates, surroundings.reading_layouts),
    **by_name(surroundings.workers, surroundings.start_up),
    **NEED_R,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=f"by default all: {' '.join(CASES)}")
    parser.add_argument(
        "--data",
        type=lambda path: Path(path).resolve(),
        default=os.environ.get("JOINTPP_DATA"),
        help="folder with the real data",
    )
    parser.add_argument("--against", type=Path, help="another checkout, whose package runs each case as well")
    parser.add_argument("--only", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"unknown cases: {', '.join(unknown)}")
    if options.only:
        with tempfile.TemporaryDirectory() as scratch:
            os.chdir(scratch)
            for line in CASES[options.only](options):
                print(f"  {line}", flush=True)
            print(f"  {peak()}")
        return
    for name in options.cases:
        if name in NEED_DATA and not options.data:
            print(f"{name}: skipped without --data or JOINTPP_DATA")
        elif name in NEED_R and not shutil.which("Rscript"):
            print(f"{name}: skipped without R")
        else:
            command = [sys.executable, *sys.argv, "--only", name]
            print(name, flush=True)
            subprocess.run(command, check=True, env=os.environ | ONE_THREAD)
            if options.against:
                print(f"{name}, in {options.against}", flush=True)
                subprocess.run(command, env=os.environ | ONE_THREAD | {"PYTHONPATH": str(options.against.resolve())})


if __name__ == "__main__":
    main()
