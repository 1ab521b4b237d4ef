"""The errors that users see as one sentence, never as a traceback."""


class SplitfitError(Exception):
    """Something went wrong that is not the input's fault."""

    def __init__(self, message: str, *, shareable: str | None = None) -> None:
        """`shareable` replaces a message that quotes a cell or a row, when it leaves its site."""
        super().__init__(message)
        self.shareable = message if shareable is None else shareable


class InputError(SplitfitError):
    """The data or the options are wrong, and the user can put them right."""


class MarkedError(InputError):
    """Its further lines quote the user's own text, and mark the fault. Any other has one line."""


class NoColumnError(InputError):
    """A table lacks a column that the job names."""


class NoRowsError(InputError):
    """A table has no row that the job can use."""


class AbsentError(InputError):
    """A site has no data just now, whatever the job. One that may lose sites goes on without it."""
