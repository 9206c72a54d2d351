"""Output that appears whole or not at all, under a name that the system accepts."""

from __future__ import annotations

import errno
import itertools
import os
import re
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from smallarea.runtime.errors import InputError

PathLike = str | os.PathLike[str]
_FORBIDDEN = r'[\x00-\x1f/\\:*?"<>|]' if sys.platform == "win32" else r"[\x00-\x1f/]"
#: Most file systems allow 255 bytes, of which a number and the suffix need some.
_MOST_BYTES = 230
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def whole_file(path: PathLike) -> Iterator[Path]:
    """Yield a draft path with the same suffix, which replaces `path` if the block succeeds."""
    path = Path(path)
    if "\0" in str(path) or len(os.fsencode(path.name)) > 255:
        raise InputError(f"No file can be called {path.name[:60]!r}: shorten or change the name.")
    if path.is_dir():
        raise InputError(f"'{path}' is a folder. Give the name of a file.")
    if not path.parent.is_dir():
        raise InputError(f"Cannot write '{path}': the folder '{path.parent}' does not exist.")
    draft = path.with_name(f".draft-{secrets.token_hex(4)}{path.suffix[:20]}")
    try:
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        draft.replace(path)
    except OSError as error:
        if error.errno is None or (error.errno not in _NO_ROOM and error.filename != str(draft)):
            raise
        raise OSError(error.errno, os.strerror(error.errno), str(path)) from None
    finally:
        with suppress(OSError):
            draft.unlink()


def free_path(folder: Path, label: str, suffix: str) -> Path:
    """A new file in `folder` itself, named as nearly as can be after any label."""
    stem = re.sub(_FORBIDDEN, "_", label).encode(errors="replace")[:_MOST_BYTES]
    name = stem.decode(errors="ignore")
    names = itertools.chain([name], (f"{name} {at}" for at in itertools.count(2)))
    return next(path for x in names if not (path := folder / f"{x}{suffix}").exists())
