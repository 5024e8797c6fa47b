"""The kinds of phase shifter, which are defined in `gm_bluesky.model.actuators`."""

from gm_bluesky.model.actuators import ACTUATORS as ACTUATORS
from gm_bluesky.model.actuators import Actuator as Actuator
