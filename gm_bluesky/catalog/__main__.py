"""The short-lived process that feeds Tiled for a Recorder: see `gm_bluesky.catalog.feeder`."""

import sys

from gm_bluesky.catalog.access import sync_catalog
from gm_bluesky.errors import GreenMachineError

if __name__ == "__main__":
    try:
        sync_catalog(sys.argv[1])
    except GreenMachineError as error:
        sys.exit(str(error))
