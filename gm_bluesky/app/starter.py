"""Where the starter folders (devices/, plans/ and profile/) are."""

from pathlib import Path


def starter_folder() -> Path:
    """Return the copy that an installed package carries, or the top of a checkout."""
    package = Path(__file__).resolve().parents[1]
    installed = package / "_starter"
    return installed if installed.is_dir() else package.parent


def simulated_chip() -> Path:
    """The bench file of the commands that need a circuit and are given no bench."""
    return starter_folder() / "devices" / "tunable-chip.toml"
