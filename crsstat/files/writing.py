"""Writing a file whole or not at all."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from crsstat.errors import CRSError


def writable_path(path: str | os.PathLike[str]) -> Path:
    """Check that a file can go there. Call it before any slow work."""
    if not isinstance(path, (str, os.PathLike)):
        raise CRSError(f"A file name is needed; got {path!r}.")
    target = Path(path).expanduser()
    if not target.parent.is_dir():
        raise CRSError(f"The folder {str(target.parent)!r} does not exist. Create it first.")
    if target.is_dir():
        raise CRSError(f"{str(target)!r} is a folder. Add a file name.")
    return target


@contextmanager
def temporary_space(purpose: str, *others: type[Exception]) -> Iterator[None]:
    """Name the cause if the block fails to write its temporary files.

    `others` are what a library raises for that in place of OSError.
    """
    failures: tuple[type[Exception], ...] = (OSError, *others)
    try:
        yield
    except failures as error:
        raise CRSError(
            f"Cannot write the temporary files for {purpose}: {error}. Free "
            "some space, or set TMPDIR to a folder that has it."
        ) from None


def write_atomically(path: str | os.PathLike[str], content: bytes) -> Path:
    """Write beside the target and then rename, so that a failure leaves the old file."""
    target = writable_path(path)
    real = target.resolve()
    draft = real.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if real.exists():
            shutil.copymode(real, draft)
        draft.replace(real)
    except OSError as error:
        raise CRSError(
            f"Cannot write {str(target)!r}: {error.strerror}. Close it if another program has it "
            "open, free some space, or choose another place."
        ) from None
    finally:
        draft.unlink(missing_ok=True)
    return target
