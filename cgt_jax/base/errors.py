"""The errors that the package raises on purpose. Any other is a fault in some code."""


class UsageError(ValueError):
    """A value that the user gave cannot be used. The message names the cause."""


class UsageTypeError(TypeError):
    """Likewise, for a value of the wrong type."""
