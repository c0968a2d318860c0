"""What nnrare raises and warns. Every message names the cause and the remedy, on one line."""


class InputError(ValueError):
    """A file, option or argument cannot be used."""


class NotApplicable(InputError):
    """A method needs structure that this problem does not offer."""


class NnrareWarning(UserWarning):
    """Something was guessed or converted while loading, and the user should know."""
