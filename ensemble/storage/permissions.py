"""File modes that keep a copy as private as its origin."""

import os
import stat
from contextlib import suppress
from pathlib import Path


def mode_of_copy(origin: Path, folder: Path) -> int:
    """Return the widest mode for a copy of `origin` in `folder` that admits no new readers.

    The copy has the folder's group. The permissions of the folders above the origin count too,
    unless they are also above the copy. The owner may always write.
    """
    origin, folder = origin.resolve(), folder.resolve()
    group, status = folder.stat().st_gid, origin.stat()
    mode = _granted(status, group)
    for above in origin.parents:
        if folder.is_relative_to(above):
            break
        mode &= classes_with(stat.S_IXOTH, _granted(above.stat(), group))
    return mode | (0o700 if status.st_mode & 0o111 else 0o600)


def classes_with(bit: int, mode: int) -> int:
    """Return a mask of the owner, and of the group and others if `mode` gives them this `bit`."""
    return 0o700 | (0o070 if mode >> 3 & bit else 0) | (0o007 if mode & bit else 0)


def restrict(path: Path, mask: int) -> None:
    """Remove the permissions of the group and of others that `mask` lacks."""
    mode = stat.S_IMODE(path.stat().st_mode)
    if excess := mode & 0o077 & ~mask:
        path.chmod(mode & ~excess)


def restrict_like(new: Path, former: Path) -> None:
    """Give `new` the group of the path that it will replace, if any, and no wider permissions."""
    try:
        status = former.stat()
    except FileNotFoundError:
        return
    with suppress(OSError):  # the user is not in that group
        if new.stat().st_gid != status.st_gid:
            os.chown(new, -1, status.st_gid)
    with suppress(PermissionError):  # this file system has no modes
        restrict(new, _granted(status, new.stat().st_gid))


def _granted(status: os.stat_result, group: int) -> int:
    """Return a file's permissions for the members of `group` and for others.

    If the file belongs to another group, both get only what its group and others both have.
    """
    if status.st_gid == group:
        return status.st_mode & 0o077
    return (status.st_mode & status.st_mode >> 3 & 0o007) * 0o011
