"""Transfer matrices, codebooks and receiver figures: numpy and scipy only."""

from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.optics.model import TransferModel

__all__ = ["Codebook", "TransferModel"]
