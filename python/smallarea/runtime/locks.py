"""A lock that the system lets go of when its process ends, so a killed run leaves none."""

from __future__ import annotations

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from smallarea.runtime.errors import InputError, warn

_TAKEN = (errno.EAGAIN, errno.EACCES, errno.EDEADLK)


@contextmanager
def exclusive(path: Path, refusal: str) -> Iterator[None]:
    """Hold the lock of a file, which is made and then removed. If it is taken, raise `refusal`."""
    with path.open("ab") as file:
        try:
            _take(file.fileno())
            # Its last holder may have removed it since it was opened.
            is_ours = os.path.samestat(os.fstat(file.fileno()), path.stat())
        except OSError as error:
            if is_ours := error.errno not in (*_TAKEN, errno.ENOENT):
                warn(f"'{path.parent}' cannot be locked, so let only one run at a time use it.")
        if not is_ours:
            raise InputError(refusal)
        try:
            yield
        finally:
            if sys.platform == "win32":  # Where a file that is open cannot be removed.
                file.close()
            with suppress(OSError):
                path.unlink()


def _take(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
