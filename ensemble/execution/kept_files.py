"""Keeping files of a member's working folder: those whose paths it returns, and those asked for."""

import shutil
from collections.abc import Callable, Collection
from pathlib import Path

import numpy as np

from firnfleet.ensemble.model.outputs import Clean, labels_of
from firnfleet.ensemble.storage.durable import make_directory
from firnfleet.ensemble.storage.ownership import replacing_ours

FILES = "files"

Transfer = Callable[[Path, Path], object]


def keep_files(
    outputs: Clean, patterns: Collection[str], workdir: Path, run: Path, transfer: Transfer | None
) -> None:
    """Rewrite each output that is a path in `workdir` as `files/member-N/...` in the `run`.

    Any `transfer` moves or copies them there, with those that match the `patterns`. What a link
    leads to outside `workdir` is the user's: it is never moved, and no pattern matches it.
    """
    place = Path(FILES, workdir.name)
    matches = (path for pattern in patterns for path in workdir.glob(pattern))
    paths = {path for path in matches if path.resolve().is_relative_to(workdir)}
    for name, label in labels_of(outputs).items():
        texts = np.asarray(outputs[name])
        for index in np.ndindex(texts.shape) if label.kind == "text" else ():
            if (path := Path(str(texts[index]))).is_relative_to(workdir):
                texts[index] = str(place / path.relative_to(workdir))
                paths.add(path)
    if transfer:
        for path in sorted(paths, key=lambda path: (not path.is_symlink(), path)):
            _keep(path, run / place / path.relative_to(workdir), transfer)


def _keep(origin: Path, target: Path, transfer: Transfer) -> None:
    if origin.is_dir():
        make_directory(target)
        for entry in origin.iterdir():
            _keep(entry, target / entry.name, transfer)
    elif origin.exists():
        make_directory(target.parent)
        with replacing_ours(target) as partial:
            (transfer if origin.resolve() == origin else shutil.copy)(origin, partial)
