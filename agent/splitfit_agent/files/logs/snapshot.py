"""Which rows a site had at some moment, in a form that is stored with a job and is no copy."""

from msgspec import Struct

from splitfit_agent.files.logs.window import Window
from splitfit_agent.files.marks import Mark


class Part(Struct, frozen=True):
    place: bytes
    """The file's path below the site's folder. It is empty if the site is one file."""
    mark: Mark
    is_used: bool = True
    """Whether it gave any row."""


class Snapshot(Struct, frozen=True):
    parts: tuple[Part, ...] = ()
    """The oldest first. A pipe has none."""
    window: Window = Window()

    @property
    def marks(self) -> tuple[Mark, ...]:
        return tuple(part.mark for part in self.parts)

    def mark_at(self, place: bytes) -> Mark | None:
        return next((part.mark for part in self.parts if part.place == place), None)
