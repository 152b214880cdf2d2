"""How often the 90 % intervals of `transient-firn` hold the truth, over synthetic Greenland cores.

Each kind of core but the first breaks an assumption of the study. The intervals are those of a run
without chains. Give a number of cores for each kind, and a seed, to replace the published ones.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from firnfleet.ensemble.model.variables import Array
from firnfleet.physics.firn.densification import li_zwally, ligtenberg, simonsen
from tests.transient_firn.cores import coarsened, errors_of, greenland, holocene, study_of
from tests.transient_firn.references import rms

LAWS = (ligtenberg, simonsen, li_zwally)
KINDS = {
    "The study's own physics": lambda rng, _: greenland(rng),
    "Another law": lambda rng, n: greenland(rng, law=LAWS[n % 3]),
    "Half the thinning": lambda rng, _: greenland(rng, top=rng.uniform(0.55, 0.85), strain=0.5),
    "Near the bed": lambda rng, _: greenland(rng, top=0.88, strain=rng.uniform(2, 4)),
    "Holocene": lambda rng, n: holocene(rng, law=(*LAWS, None)[n % 4]),
    "Miscounted": lambda rng, n: greenland(rng, miscount=1 + (-1) ** n * rng.uniform(0.02, 0.06)),
    "A coarse table": lambda rng, n: coarsened(greenland(rng), ("timescale", "isotopes")[n % 2]),
}
UNITS = {"jump": (1, "K"), "temperature": (1, "K"), "log_accumulation": (100, "%")}


def cell(found: list[tuple[Array, Array]], scale: float, units: str) -> str:
    """Describe errors and their s.d.: coverage, median width, and stated over actual error."""
    error, sd = (np.hstack(each) for each in zip(*found, strict=True))
    held, width = np.mean(np.abs(error) < 1.645 * sd), scale * np.median(2 * 1.645 * sd)
    return f"{100 * held:.0f} %, {width:.1f} {units}, {rms(sd) / rms(error):.1f}"


def main(cores: int = 18, seed: int = 3) -> None:
    print("| Cores | Jumps | Temperature | Accumulation |\n|---|---|---|---|")
    for kind, (name, make) in enumerate(KINDS.items()):
        found = []
        for index in range(cores):
            core = make(np.random.default_rng([seed, kind, index]), index)
            with tempfile.TemporaryDirectory() as folder:
                found.append(errors_of(study_of(Path(folder), core.tables), core))
        cells = (cell([each[n] for each in found], *UNITS[n]) for n in UNITS)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
