"""Transfer matrices, codebooks and receiver figures: numpy and scipy only."""

from typing import TYPE_CHECKING

from gm_bluesky._util.lazy import lazy_names

if TYPE_CHECKING:
    from gm_bluesky.optics.codebook import Codebook
    from gm_bluesky.optics.model import TransferModel

__all__ = ["Codebook", "TransferModel"]
__getattr__ = lazy_names(__name__, {"Codebook": "codebook", "TransferModel": "model"})
