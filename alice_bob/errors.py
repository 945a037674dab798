"""Expected failures. Each is one plain sentence and an exit status."""


class FadekeyError(Exception):
    """Something failed while running."""

    exit_status = 1


class InputError(FadekeyError):
    """Bad usage or unreadable input."""

    exit_status = 2


class NoKeyError(FadekeyError):
    """The run ended, and no key could safely be made."""

    exit_status = 3
