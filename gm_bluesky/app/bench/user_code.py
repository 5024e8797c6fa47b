"""Imports the code that a bench file names. It may lie beside the file."""

import pkgutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from gm_bluesky.errors import InputError


def imported(key: str, path: str, folder: Path) -> Any:
    """The module or the class at the import path that `key` gives."""
    form = "'file.py' or 'package.module'" if key == "plans" else "'package.module:Class'"
    with _importing(key, path, folder, f"Give {form}, installed or beside the bench file."):
        return pkgutil.resolve_name(path)


def import_file(key: str, path: str, folder: Path) -> ModuleType:
    """A Python file as a module, under a name that hides no installed one."""
    if not (file := folder / Path(path).expanduser()).is_file():
        raise InputError(
            f"{key}: there is no file {file}. A path starts at the bench file's folder."
        )
    module = ModuleType(f"gm_user_{file.stem}")
    sys.modules[module.__name__] = module
    module.__file__ = str(file)
    with _importing(key, path, file.parent, "Correct that file."):
        exec(compile(file.read_bytes(), file, "exec", dont_inherit=True), vars(module))
    return module


@contextmanager
def _importing(key: str, path: str, folder: Path, fix: str) -> Iterator[None]:
    sys.path.append(str(folder))
    try:
        yield
    except Exception as error:  # importing runs the user's code
        raise InputError(f"{key}: cannot import {path!r} ({error!r}). {fix}") from error
    finally:
        sys.path.remove(str(folder))
