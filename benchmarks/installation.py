"""Install from a wheel, a source archive and a git URL, and try the commands in each environment.

`python -m benchmarks.installation [PYTHON...]`; by default python3.11 and python3.13. The wheel and
the URL give what is committed. The installation is mounted read-only where the system allows that,
since file permissions do not bind root.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
COMMANDS = [
    "new isotopes sample",
    "run sample/job.toml --out run",
    "submit sample/job.toml --out other --mode array --workers 2 --dry-run",
    "merge run --out merged.zarr",
]


def check(environment: Path, work: Path) -> None:
    """Run the commands in `work`, and ask for MPI, which is not installed."""
    work.mkdir()
    if os.geteuid():
        subprocess.run(["chmod", "-R", "a-w", environment], check=True)
        prefix = []
    else:
        protect = 'mount --bind -o ro "$0" "$0" && ! touch "$0/probe" 2>/dev/null && exec "$@"'
        prefix = ["unshare", "--mount", "sh", "-c", protect, str(environment)]

    def firnfleet(words: str) -> subprocess.CompletedProcess[str]:
        command = [*prefix, str(environment / "bin/firnfleet"), *words.split()]
        return subprocess.run(command, cwd=work, capture_output=True, text=True)

    try:
        for words in COMMANDS:
            done = firnfleet(words)
            assert done.returncode == 0, f"{words}\n{done.stderr}"
        assert (work / "run/report.html").exists()
        done = firnfleet("run sample/job.toml --out run --backend mpi")
        assert done.returncode == 2 and "pip install" in done.stderr, done.stderr
    finally:
        subprocess.run(["chmod", "-R", "u+w", environment], check=True)


def main() -> None:
    url = f"git+{ROOT.as_uri()}"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        pip = ["-m", "pip", "--quiet"]
        subprocess.run([sys.executable, *pip, "wheel", "--no-deps", "-w", folder, url], check=True)
        archive = [sys.executable, "-m", "hatchling", "build", "-t", "sdist", "-d", folder]
        subprocess.run(archive, cwd=ROOT, check=True)
        sources = {
            "wheel": str(next(folder.glob("*.whl"))),
            "archive": str(next(folder.glob("*.tar.gz"))),
            "git": url,
        }
        for number, python in enumerate(sys.argv[1:] or ["python3.11", "python3.13"]):
            if not shutil.which(python) or subprocess.run([python, "-c", ""]).returncode:
                print(f"Skipped: there is no {python}.")
                continue
            for label, source in sources.items():
                environment = folder / f"{label}{number}"
                subprocess.run([python, "-m", "venv", environment], check=True)
                subprocess.run([environment / "bin/python", *pip, "install", source], check=True)
                check(environment, folder / f"work-{label}{number}")
                print(f"{python}, from {label}, read-only: every command works", flush=True)


if __name__ == "__main__":
    main()
