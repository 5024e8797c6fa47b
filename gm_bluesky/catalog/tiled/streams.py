"""A stream whose dataset says what its numbers are."""

from typing import Any

from bluesky_tiled_plugins.clients.bluesky_event_stream import BlueskyEventStreamV3


class StreamWithUnits(BlueskyEventStreamV3):  # type: ignore[misc]
    """Tiled keeps the units in the stream's metadata, and leaves them out of what it reads."""

    def read(self, *args: Any, **options: Any) -> Any:
        """The stream as an xarray Dataset, with each field's ``units``."""
        data = super().read(*args, **options)
        for name, key in self.metadata.get("data_keys", {}).items():
            if name in data.variables and key.get("units"):
                data.variables[name].attrs["units"] = key["units"]
        return data
