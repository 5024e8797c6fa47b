"""What a run holds: the layout of its documents, its streams, its metadata and its outcome."""

from typing import TYPE_CHECKING

from gm_bluesky._util.lazy import lazy_names

if TYPE_CHECKING:
    from gm_bluesky.records.run import RunRecord, codebook_of

__all__ = ["RunRecord", "codebook_of"]
__getattr__ = lazy_names(__name__, dict.fromkeys(__all__, "run"))
