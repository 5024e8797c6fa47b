"""The phase lock: keep the light in its port while the bench drifts."""

from gm_bluesky.search.lock.circuit import TuningTracker as TuningTracker
from gm_bluesky.search.lock.codeword import CodewordTracker as CodewordTracker
from gm_bluesky.search.lock.tracker import Tracker as Tracker
