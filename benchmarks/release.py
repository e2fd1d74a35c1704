"""Time and memory beside another checkout, which ``XCD_RELEASE`` names, in one run and in turns.

``XCD_METHODS`` narrows the methods, as in ``XCD_METHODS=sar,gcforest``. ``XCD_ROUNDS`` sets the number of turns.
"""

import os
import sys
from pathlib import Path

from benchmarks.common import heading, row
from benchmarks.scale import NAMES, QUARTER, SLOW_METHODS, SMALL, job

ROUNDS = int(os.environ.get("XCD_ROUNDS", "2"))
WARM_UP = (300, 300)
"""A first small run compiles each checkout's kernels."""


def compare(method: str, release: Path) -> None:
    """Print the ratios of the best runs of this checkout to those of the release."""
    shape = SMALL if method in SLOW_METHODS else QUARTER
    checkouts = (Path(__file__).parent.parent, release)
    for checkout in checkouts:
        job(method, WARM_UP, checkout=checkout)
    rounds = [[job(method, shape, checkout=checkout) for checkout in checkouts] for _ in range(ROUNDS)]
    ours, theirs = zip(*rounds)
    ratios = []
    for measure in ("seconds", "peak"):
        ratios.append(min(run[measure] for run in ours) / min(run[measure] for run in theirs))
    row(method, f"{shape[0]} x {shape[1]}", *(f"{ratio:.2f}" for ratio in ratios))


def main() -> None:
    if "XCD_RELEASE" not in os.environ:
        sys.exit("Set XCD_RELEASE to a checkout of the release to compare with.")
    release = Path(os.environ["XCD_RELEASE"])
    heading("Files to file, against the release", "method", "pixels", "time", "peak memory")
    for method in NAMES:
        if method == "segment" or (release / "xcd" / "methods" / f"{method.replace('-', '_')}.py").exists():
            compare(method, release)


if __name__ == "__main__":
    main()
