"""The class of `TransferModel.stages`, which is defined in `gm_bluesky.model.butterfly`."""

from gm_bluesky.model.butterfly import Butterfly as Butterfly
