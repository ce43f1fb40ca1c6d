"""The errors that users see as one message, without a traceback."""


class InputError(ValueError):
    """An input cannot be used. The message names the file and the cause."""


class DamagedFileError(InputError):
    """A file is not what it should be, and waiting will not mend it."""


class CutOffError(InputError):
    """A file ends too soon. It may still be arriving."""


class IncompleteError(InputError):
    """A forecast step lacks fields, which other files may bring."""


class LostWorkError(InputError):
    """Something that was there when the job was planned has gone. Planning again mends it."""


class SettingsError(ValueError):
    """A setting or an argument is wrong. The message says where it was written."""


class ServiceError(RuntimeError):
    """The daemon cannot start, or a command cannot do its work."""


class NothingToDoError(InputError):
    """A step does not apply to a slot, and is skipped."""
