"""The errors that a user can act on."""


class InputError(ValueError):
    """A case, option or certificate that cannot be used. The message names the cause."""
