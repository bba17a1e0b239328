"""The one exception that means "the input is at fault"."""


class InputError(ValueError):
    """Input or usage that cannot be reconstructed. The message names the cause and the remedy."""
