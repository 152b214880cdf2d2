"""Keeping the files whose paths a member returns from its working folder."""

import shutil
from pathlib import Path

import numpy as np

from firnfleet.ensemble.model.outputs import Clean, labels_of
from firnfleet.ensemble.storage.durable import make_directory
from firnfleet.ensemble.storage.ownership import replacing_ours

FILES = "files"


def keep_returned_files(outputs: Clean, workdir: Path, run: Path, *, move: bool) -> None:
    """Rewrite each output that is a path in `workdir` as `files/member-N/...` in the `run`.

    With `move`, the file or folder is moved there too.
    """
    place = Path(FILES, workdir.name)
    for name, label in labels_of(outputs).items():
        texts = np.asarray(outputs[name])
        for index in np.ndindex(texts.shape) if label.kind == "text" else ():
            if (path := Path(str(texts[index]))).is_relative_to(workdir):
                texts[index] = str(kept := place / path.relative_to(workdir))
                if move:
                    _move(path, run / kept)


def _move(origin: Path, target: Path) -> None:
    if origin.is_dir():
        make_directory(target)
        for entry in origin.iterdir():
            _move(entry, target / entry.name)
    elif origin.exists():
        make_directory(target.parent)
        with replacing_ours(target) as partial:
            (shutil.copy if origin.is_symlink() else shutil.move)(origin, partial)
