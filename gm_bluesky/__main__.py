"""``python -m gm_bluesky`` is the ``gm-bluesky`` command."""

from gm_bluesky.app.cli import main

raise SystemExit(main())
