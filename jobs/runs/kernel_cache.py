"""A disk cache of Numba's compiled kernels that many processes can share.

Numba's own cache can give wrong numbers, as `tests/runner/test_kernel_cache.py` shows. It misses an
edit to another file, and two writers can leave its index pointing at the code for other argument
types. This cache has no index: each entry is one checksummed file, named by `kernel_key`. It uses
private parts of Numba, so on any exception the kernel is simply compiled.
"""

import hashlib
import itertools
import os
import pickle
import secrets
from contextlib import suppress
from pathlib import Path
from typing import Any

from firnfleet.ensemble.storage.durable import replacing_file
from firnfleet.jobs.runs.kernel_keys import kernel_key
from firnfleet.physics.compiled import for_each_kernel

VARIABLE = "FIRNFLEET_CACHE"
"""Names the folder of the cache, or is `off`."""

_CHECKSUM_BYTES = 32
_loaded: dict[Any, Any] = {}
"""The serialised form of each library loaded here. Numba cannot serialise one a second time."""


def use_kernel_cache() -> None:
    """Load kernels from the cache in this process, and save those that it has to compile."""
    for_each_kernel(_attach)


def cache_folder() -> Path | None:
    """Return this user's folder of entries, or None if the cache is turned off."""
    given = os.environ.get(VARIABLE, "")
    if given.lower() == "off":
        return None
    usual = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "firnfleet")
    return Path(given or usual).expanduser() / f"kernels-{os.getuid()}"


def _attach(kernel: Any) -> None:
    with suppress(Exception):
        from numba.core.bytecode import FunctionIdentity
        from numba.core.caching import NullCache

        if type(kernel._cache) is NullCache and (folder := cache_folder()):
            # Numba numbers its symbols from 1, so those that two processes saved would clash.
            FunctionIdentity._unique_ids = itertools.count(secrets.randbits(62))
            kernel._cache = _KernelCache(kernel, folder.absolute())


class _KernelCache:
    """Stands in for Numba's cache of one kernel, with a file for each set of argument types."""

    def __init__(self, kernel: Any, folder: Path) -> None:
        self._kernel, self._folder, self._no_cache = kernel, folder, kernel._cache

    def __getattr__(self, name: str) -> Any:
        """Answer whatever else Numba asks of a cache as if there were none."""
        return getattr(self._no_cache, name)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the compiled kernel, or None to have it compiled."""
        with suppress(Exception):
            from numba.core.compiler import CompileResult

            if content := _read(self._file(signature)):
                context.refresh()
                callees, reduced = pickle.loads(content)
                present = {stored: library for library, stored in _loaded.items()}
                load = context.codegen().unserialize_library
                libraries = [present.get(each) or load(each) for each in callees]
                result = CompileResult._rebuild(context, *reduced)
                _loaded.update(
                    zip([*libraries, result.library], [*callees, reduced[0]], strict=True)
                )
                result.library._linking_libraries.extend(libraries)
                return result
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            from numba.core.serialize import dumps

            file = self._file(signature)
            if not (result.library.has_dynamic_globals or result.lifted or _read(file)):
                _write(file, dumps((_callees(result.library), result._reduce())))

    def _file(self, signature: Any) -> Path:
        return self._folder / f"{self._kernel.__name__}-{kernel_key(self._kernel, signature)}"


def _callees(library: Any) -> list[Any]:
    """Return the machine code of all that a library calls, each after what it calls in turn.

    A library has copies of its callees, but they are optimised a second time, which can reorder
    sums. A process that has compiled the originals runs those, so one that loads must too.
    """
    found: dict[Any, Any] = {}

    def visit(caller: Any) -> None:
        for callee in caller._linking_libraries:
            # Numba's own run time keeps no machine code, and is in every process.
            if callee not in found and callee._object_caching_enabled:
                visit(callee)
                found[callee] = _loaded.get(callee) or callee.serialize_using_object_code()

    visit(library)
    return list(found.values())


def _read(file: Path) -> bytes | None:
    """Return an entry if it is intact. It is code, so nobody else may be able to write it."""
    with suppress(OSError), file.open("rb") as stream:
        status = os.fstat(stream.fileno())
        if status.st_uid == os.getuid() and not status.st_mode & 0o022:
            checksum, content = stream.read(_CHECKSUM_BYTES), stream.read()
            if checksum == _checksum(file, content):
                return content
    return None


def _write(file: Path, content: bytes) -> None:
    file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = file.parent.stat()
    if status.st_uid == os.getuid() and not status.st_mode & 0o022:
        with replacing_file(file, mode=0o600) as partial:
            partial.write_bytes(_checksum(file, content) + content)


def _checksum(file: Path, content: bytes) -> bytes:
    return hashlib.sha256(file.name.encode() + content).digest()
