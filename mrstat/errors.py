"""How faults of the input are reported."""

from collections.abc import Callable

Warn = Callable[[str], None]
"""Takes a sentence about something that had to be assumed."""


class InputError(ValueError):
    """Input or usage that cannot be reconstructed. The message names the cause and the remedy."""
