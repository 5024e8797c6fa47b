"""Reading a user's file with clear errors, and writing one whole or not at all."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

from gm_bluesky.errors import InputError

FilePath = str | os.PathLike[str]

LARGEST_BYTES = 100_000_000


def read_bytes(path: FilePath) -> bytes:
    """Return the content of a file of at most 100 MB."""
    try:
        with Path(path).expanduser().open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > LARGEST_BYTES
            content = b"" if too_large else file.read(LARGEST_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if too_large or len(content) > LARGEST_BYTES:
        raise InputError(f"{path} is larger than the limit of {LARGEST_BYTES // 10**6} MB.")
    return content


@contextlib.contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """Give a draft to write to, which takes the place of `path` once it is complete."""
    target = Path(path).expanduser().resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {path}: it is not a file. Choose another name.")
        target.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        draft.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
