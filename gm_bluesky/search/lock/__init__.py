"""Keep one port lit while the bench drifts."""

from gm_bluesky.search.lock.tracker import Tracker as Tracker
