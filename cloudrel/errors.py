"""Errors that a person can act on. Each prints as one line, without a traceback."""


class CloudrelError(Exception):
    """Work failed for a reason that the message names."""

    exit_status = 1


class InputError(CloudrelError):
    """A file, setting, argument or address is wrong."""

    exit_status = 2


class ConnectionLost(CloudrelError):
    """The connection broke. Whatever was not committed is undone, so the work can be tried again."""


class TrainingError(CloudrelError):
    """Training gave no usable model."""


class CorruptModel(CloudrelError):
    """Stored bytes are not the model that was saved."""

    def __init__(self, detail: object) -> None:
        super().__init__(f"the stored model is corrupt ({detail}); 'cloudrel train' replaces it")
