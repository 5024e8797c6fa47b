"""The phase lock: keep the light in one port while the bench drifts."""

from gm_bluesky.search.lock.tracker import Tracker as Tracker
