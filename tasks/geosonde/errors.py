"""The errors that users see as one message, without a traceback."""


class InputError(ValueError):
    """An input cannot be used. The message names the file and the cause."""


class SettingsError(ValueError):
    """A setting or an argument is wrong. The message says where it was written."""
