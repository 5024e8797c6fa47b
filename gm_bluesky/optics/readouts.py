"""The kinds of detector, which are defined in `gm_bluesky.model.readouts`."""

from gm_bluesky.model.readouts import READOUTS as READOUTS
from gm_bluesky.model.readouts import Readout as Readout
