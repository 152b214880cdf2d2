"""The `borehole` study: its forward model, and the coverage of its intervals at synthetic sites.

Run `python -m benchmarks.borehole [SITES]`. The default of 20 sites a row takes some minutes.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measure import show
from firnfleet.jobs.reporting.reading import Z_90
from firnfleet.jobs.studies.catalogue import load_study
from tests.borehole.exact import nye_error, robin_error, step_error
from tests.borehole.sites import synthetic_site, write_job
from tests.firn.cores import postprocess, prior_findings

WINDOWS = {"earlier": [19_000, 23_000], "later": [0, 4000]}
ROWS = [("summit", False), ("slope", False), ("plateau", False), ("plateau", True)]


def forward_checks() -> None:
    checks = {
        "Robin's solution, 0.24 m/yr (K)": lambda fineness: robin_error(0.24, fineness),
        "Robin's solution, 0.03 m/yr (K)": lambda fineness: robin_error(0.03, fineness),
        "Layers under even strain (m)": lambda fineness: nye_error(0.24, fineness),
        "A step of 10 K (K)": step_error,
    }
    for label, error in checks.items():
        show(label, error(1), f"order {np.log2(error(1) / error(2)):.2f}")


def invert(folder: Path, seed: int, kind: str, with_delta_age: bool) -> list[float]:
    """Return the error and the s.d. of three quantities, and whether the fit was doubted."""
    truth = synthetic_site(np.random.default_rng([seed, *kind.encode()]), kind)
    tables = {k: v for k, v in truth.tables.items() if with_delta_age or k != "delta_age"}
    study = load_study(write_job(folder, tables, truth.parameters, change=WINDOWS))
    derived = postprocess(study)
    draws = derived.approximate_draws
    optimum = draws["temperature"][:, 60:81].mean(axis=1) - draws["temperature"][:, :21].mean(
        axis=1
    )
    pairs = [
        (draws["temperature_change"], truth.mean(0, 4000) - truth.mean(19_000, 23_000)),
        (optimum, truth.mean(6000, 8000) - truth.mean(0, 2000)),
        (1000 * draws["geothermal_flux"], 1000 * truth.flux),
    ]
    is_doubted = bool(derived.misfits or prior_findings(study, derived).conflicts)
    return [*(each for x, true in pairs for each in (x.mean() - true, x.std())), is_doubted]


def coverage(sites: int) -> None:
    for kind, with_delta_age in ROWS:
        with tempfile.TemporaryDirectory() as folder:
            found = np.array([invert(Path(folder), i, kind, with_delta_age) for i in range(sites)])
        print(f"{kind}{', with Δage' * with_delta_age}: {found[:, -1].sum():.0f} doubted")
        labels = ("warming (K)", "6 to 8 ka less 0 to 2 ka (K)", "flux (mW/m²)")
        for label, error, sd in zip(labels, found.T[:-1:2], found.T[1::2], strict=True):
            print(
                f"  {label:<30} holds {np.sum(np.abs(error) < Z_90 * sd)} of {sites}, bias "
                f"{error.mean():+.2f}, rms error {np.sqrt(np.mean(error**2)):.2f}, median s.d. "
                f"{np.median(sd):.2f}",
                flush=True,
            )


if __name__ == "__main__":
    forward_checks()
    coverage(int(sys.argv[1]) if sys.argv[1:] else 20)
