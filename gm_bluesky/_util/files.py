"""Reading a user's file with clear errors, and writing one whole or not at all."""

import codecs
import contextlib
import errno
import json
import os
import re
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from gm_bluesky.errors import InputError

FilePath = str | os.PathLike[str]

Location = FilePath | None  # a file, a folder or an address; None for the default

LARGEST_BYTES = 100_000_000
DEEPEST = 50  # levels of nesting: far more than any format needs, and safe to walk by recursion
_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NESTING = frozenset({dict, list, tuple})
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@contextlib.contextmanager
def opened(path: FilePath, largest: int = LARGEST_BYTES) -> Iterator[IO[bytes]]:
    """Open a file of at most `largest` bytes for reading."""
    try:
        with Path(path).expanduser().open("rb") as file:
            _check_size(path, os.fstat(file.fileno()).st_size, largest)
            yield file
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error


def read_bytes(path: FilePath, largest: int = LARGEST_BYTES) -> bytes:
    """Return the content of a file of at most `largest` bytes."""
    with opened(path, largest) as file:
        content = file.read(largest + 1)
    _check_size(path, len(content), largest)  # A pipe has no size until it is read.
    return content


def _check_size(path: FilePath, size: int, largest: int) -> None:
    if size > largest:
        raise InputError(f"{path} is over {largest // 10**6} MB, the limit. Is it the right file?")


def encoding_of(content: bytes) -> str:
    """Which Unicode encoding a text is in, by its byte-order mark or else by its zero bytes."""
    if marked := next((name for mark, name in _MARKS if content.startswith(mark)), None):
        return marked
    head = content[:1000]
    if head.count(0) > len(head) / 4:
        return "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    return "utf-8-sig"


def read_text(path: FilePath, largest: int = LARGEST_BYTES) -> str:
    """Decode a text file by its byte-order mark, or else by its look."""
    content = read_bytes(path, largest)
    if content.startswith(_WORKBOOKS):
        raise InputError(f"{path} is a workbook or an archive, not text. Save the sheet as CSV.")
    is_marked = content.startswith((codecs.BOM_UTF8, *(mark for mark, _ in _MARKS)))
    try:
        text = content.decode(encoding_of(content), "replace" if is_marked else "strict")
    except UnicodeDecodeError:
        # Digits and separators are the same in every code page, so only labels can be affected.
        text = content.decode("cp1252", errors="replace")
    text = text.rstrip("\0")
    if len(re.findall("[\0-\b\x0e-\x19]", text[:1000])) > 10:
        raise InputError(f"{path} is not a text file. Save the sheet as CSV.")
    return text


@contextlib.contextmanager
def _drafting(target: Path, *, durable: bool, private: bool) -> Iterator[Path]:
    # The name is hidden and unique, so writers need no lock, and it keeps the suffix, by which
    # libraries choose a format.
    draft = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        if private:
            draft.touch(mode=0o600, exist_ok=False)
        yield draft
        if durable:
            _sync(draft, os.O_RDWR)
        draft.replace(target)
        if durable and os.name == "posix":
            with contextlib.suppress(OSError):  # Some network file systems cannot sync a folder.
                _sync(target.parent, os.O_RDONLY)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _sync(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def replace_text(path: Path, text: str, *, durable: bool = False, private: bool = False) -> None:
    """Write one of the program's own files whole or not at all. Raises OSError.

    A `durable` file is on the disk when this returns, so it survives a power cut. A `private`
    one is never readable by anyone but its owner.
    """
    with _drafting(path, durable=durable, private=private) as draft:
        draft.write_text(text, encoding="utf-8")


@contextlib.contextmanager
def replacing(path: FilePath, *, durable: bool = False, private: bool = False) -> Iterator[Path]:
    """Give a draft to write to, which takes the place of `path` once it is complete.

    This is `replace_text` for a path that a user chose: it follows links, makes missing folders
    and raises InputError.
    """
    target = Path(path).expanduser().resolve()
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {path}: it is not a file. Choose another name.")
        target.parent.mkdir(parents=True, exist_ok=True)
        with _drafting(target, durable=durable, private=private) as draft:
            yield draft
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error


def is_full(folder: Path, size: int = 1 << 16) -> bool:
    """Tell whether the disk, or the user's quota, has no room for `size` more bytes in a folder."""
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            file.write(bytes(size))
    except OSError as error:
        return error.errno in (errno.ENOSPC, errno.EDQUOT)
    return False


def write_json(path: FilePath, data: Any) -> None:
    """Write a JSON file whole or not at all, with a line for each key and each row of a table."""
    with replacing(path) as draft:
        draft.write_text(_laid_out(data, "\n") + "\n", encoding="utf-8")


def _laid_out(value: Any, start: str) -> str:
    # A line for each number would take a codebook of 1,024 ports past `LARGEST_BYTES`.
    inner = start + " "
    if isinstance(value, dict) and value:
        items = (f"{json.dumps(str(key))}: {_laid_out(item, inner)}" for key, item in value.items())
        return f"{{{inner}{f',{inner}'.join(items)}{start}}}"
    if isinstance(value, list) and value and isinstance(value[0], list | dict):
        return f"[{inner}{f',{inner}'.join(_laid_out(item, inner) for item in value)}{start}]"
    return json.dumps(value, separators=(",", ":"))


def read_json(path: FilePath) -> Any:
    """Read a JSON file in any usual encoding."""
    return parse_json(path, read_text(path))


def parse_json(path: FilePath, text: str) -> Any:
    """The value in the `text` of a JSON file."""
    try:
        value = json.loads(text)
    except RecursionError:
        raise too_deep(path) from None
    except ValueError as error:
        raise InputError(f"{path} is not valid JSON ({error}). Export it again.") from error
    check_depth(path, value)
    return value


def check_depth(path: FilePath, value: Any) -> None:
    """Refuse a file whose lists and tables are nested over `DEEPEST` levels deep."""
    level: list[Any] = [[value]]
    for _ in range(DEEPEST + 1):
        members = (each.values() if isinstance(each, dict) else each for each in level)
        level = [item for items in members for item in items if type(item) in _NESTING]
    if level:
        raise too_deep(path)


def too_deep(place: FilePath) -> InputError:
    """The error for a file, or a line of one, that is nested too deeply."""
    return InputError(
        f"{place} nests keys or lists over {DEEPEST} levels deep, the limit. "
        "Use fewer levels, or check that it is the right file."
    )
