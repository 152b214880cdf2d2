"""Run every benchmark, or those named, each in a process of its own.

Those that take times have the machine to themselves. The others then share its cores.
"""

import os
import pkgutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from firnfleet.ensemble.execution.environment import ONE_THREAD
from firnfleet.ensemble.execution.machine import allowed_cores

FOLDER = Path(__file__).parent
UNTIMED = (  # the longest first
    "hard_posteriors",
    "soak",
    "large_models",
    "site_limits",
    "posteriors",
    "emulator",
    "firn_wrong_model",
    "transient_coverage",
    "installation",
    "flowline_coverage",
    "layers_coverage",
    "firn_real_cores",
    "firn_south_pole",
    "diffusion_length_coverage",
    "diffusion_length",
    "tuning_coverage",
    "reader_fuzzing",
    "layers_thickness",
    "isotopes_coverage",
    "isotopes_paper",
    "firn_whole_way",
    "transient_references",
)


def passes(name: str, *, alone: bool) -> bool:
    """Run one benchmark. Unless it is `alone`, its output is held back until it ends."""
    heading, began = f"\n== {name}\n", time.monotonic()
    print(heading * alone, end="", flush=True)
    done = subprocess.run(
        [sys.executable, "-m", f"benchmarks.{name}"],
        cwd=FOLDER.parent,
        env=None if alone else os.environ | ONE_THREAD,
        stdout=None if alone else subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    ending = f"{'Failed' if done.returncode else 'Ended'} after {time.monotonic() - began:.0f} s."
    print(ending if alone else heading + done.stdout + ending, flush=True)
    return not done.returncode


def main() -> None:
    names = sys.argv[1:] or [
        module.name
        for module in pkgutil.iter_modules([str(FOLDER)])
        if not module.ispkg
        and module.name != "__main__"
        and "\ndef main(" in (FOLDER / f"{module.name}.py").read_text()
    ]
    shared = [name for name in UNTIMED if name in names and names[1:]]
    passed = {name: passes(name, alone=True) for name in names if name not in shared}
    with ThreadPoolExecutor(allowed_cores() + 1) as pool:  # the soak mostly waits
        passed |= zip(shared, pool.map(lambda name: passes(name, alone=False), shared), strict=True)
    if failed := [name for name in passed if not passed[name]]:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
