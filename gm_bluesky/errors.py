"""Errors whose message is meant for the user: it names the cause and the fix."""


class GreenMachineError(Exception):
    """Base of the errors that the command line prints without a traceback."""


class InputError(GreenMachineError, ValueError):
    """An argument or a file cannot be used."""


class NoLightError(GreenMachineError, RuntimeError):
    """The detectors see no light."""
