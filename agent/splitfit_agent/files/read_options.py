"""What a file's owner can say of it, where the file itself leaves a doubt."""

import re
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal

from msgspec import Struct

from splitfit_core.errors import InputError
from splitfit_core.job.declaration import FROM_0, FROM_1, Option, check_ranges

SEPARATORS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " "}
"""In order of preference: files with the first three have commas in names and numbers."""

_DURATION = re.compile(r"(\d+\.?\d*|\.\d+) ?([smhdw])")
_SECONDS_IN = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 7 * 86400}


class ReadOptions(Struct, frozen=True, kw_only=True):
    """None leaves the matter to the file."""

    separator: Annotated[
        str | None, Option("comma, semicolon, tab, bar, space, or a character.")
    ] = None
    decimal: Annotated[
        Literal["point", "comma"] | None,
        Option("The decimal mark, where a column leaves it in doubt."),
    ] = None
    encoding: Annotated[str | None, Option("The code page, if it is not UTF-8.")] = None
    sheet: Annotated[str | None, Option("The sheet of a workbook.")] = None
    skip: Annotated[int | None, Option("The lines above the header.", FROM_0)] = None
    na: Annotated[
        tuple[str, ...],
        Option("More marks for a missing value.", metavar="V,V", takes=Sequence[object]),
    ] = ()
    not_na: Annotated[
        tuple[str, ...],
        Option(
            "Marks that are levels, and not missing: NA, or region=NA for one column.",
            metavar="V,V",
        ),
    ] = ()
    header: Annotated[bool, Option("Without one, the columns are named 1, 2, ...")] = True
    last_rows: Annotated[int | None, Option("Use only the newest N rows.", FROM_1)] = None
    time_column: Annotated[
        str | None, Option("The column that has each row's time, for --last.", metavar="COL")
    ] = None
    last: Annotated[
        str | None, Option("Use only the rows of this long up to now, such as 7d.", metavar="TIME")
    ] = None
    rename: Annotated[
        tuple[tuple[str, str], ...],
        Option("Give columns other names.", metavar="OLD=NEW", takes=Mapping[str, str]),
    ] = ()
    recode: Annotated[
        tuple[tuple[str, str, str], ...],
        Option(
            "Give a column other levels, as in sex:1=F,2=M.",
            metavar="COL:OLD=NEW",
            takes=Mapping[str, Mapping[Any, object]],
        ),
    ] = ()
    keep_empty_rows: bool = False
    """Whether a row of empty cells counts, as it must for a prediction."""
    verbatim: str = ""
    """A column whose text is wanted untouched as well, as a prediction's IDs are."""
    seek_header: bool = False
    """Whether a private job may look for its columns' names below a row of several cells."""
    usual_decimal: Literal["comma"] | None = None
    """That of the site's other files, for one that gives no clue of its own."""

    def __post_init__(self) -> None:
        mark = self.separator_mark
        if mark is not None and (len(mark) != 1 or not mark.isascii() or mark in '"\r\n'):
            raise InputError(f"--separator takes one character, or {', '.join(SEPARATORS)}.")
        check_ranges(self)
        if (self.last is None) != (self.time_column is None) or self.time_column == "":
            raise InputError("--last and --time-column go together: --time-column time --last 7d.")
        if self.last is not None and not self.last_seconds:
            raise InputError(
                f'--last takes a time such as 15m, 24h, 7d or 4w, and not "{self.last}"; for a '
                "number of rows, give --last-rows."
            )
        for _, kept in self.kept_marks:
            from splitfit_agent.tables.written import MISSING  # --help must not wait for polars.

            if not kept or kept not in MISSING:
                raise InputError(
                    "--not-na takes a mark for a missing value, as in NA or region=NA, and "
                    f'"{kept}" is not one.'
                )
            if kept.lower() in map(str.lower, self.na):
                raise InputError(f'"{kept}" cannot be in both --na and --not-na.')
        if self.rename or self.recode:
            self._check_recoding()
        try:
            b"a".decode(self.encoding or "utf-8", errors="replace")
        except (LookupError, ValueError):
            raise InputError(
                f'--encoding takes a name such as cp1250 or shift_jis, and not "{self.encoding}".'
            ) from None

    def _check_recoding(self) -> None:
        from splitfit_agent.tables.written import MISSING
        from splitfit_core.columns.coding import folded

        for at, (old, new) in enumerate(self.rename):
            if not (old and new):
                raise InputError("--rename needs a name on each side, as in Alter=age.")
            for other, its_new in self.rename[:at] + self.rename[at + 1 :]:
                if folded(new) == folded(its_new):
                    raise InputError(f'--rename calls both "{old}" and "{other}" "{new}".')
                if folded(new) == folded(other):
                    raise InputError(
                        f'--rename cannot pass the name "{new}" from one column to another, as a '
                        "policy that lists it would let out the wrong one; choose a new name."
                    )
        for column, old, new in self.recode:
            if not (column and old):
                raise InputError("--recode needs a column and a level, as in sex:1=F.")
            if new and new in MISSING:
                raise InputError(
                    f'--recode cannot make a level of "{new}", which means missing; to make '
                    f'"{old}" missing, leave its new level empty.'
                )
            if folded(column) in {folded(a) for a, b in self.rename if folded(a) != folded(b)}:
                raise InputError(f'"{column}" is renamed, and --recode takes its new name.')

    def name_in_file(self, name: str) -> str:
        """What a column was called before --rename."""
        if not self.rename:
            return name
        from splitfit_core.columns.coding import folded

        return next((old for old, new in self.rename if folded(new) == folded(name)), name)

    @property
    def marks_kept_in_file(self) -> list[tuple[str, str]]:
        """`kept_marks`, under whichever of its two names the file has a column."""
        marks = self.kept_marks
        return list(dict.fromkeys([*marks, *((self.name_in_file(n), mark) for n, mark in marks)]))

    @property
    def kept_marks(self) -> list[tuple[str, str]]:
        """Pairs of a column, which is empty for all, and a mark."""
        parts = (each.rpartition("=") for each in self.not_na)
        return [(column.strip(), mark.strip()) for column, _, mark in parts]

    @property
    def last_seconds(self) -> float:
        # In lower case only: 6M is more likely meant as months than as minutes.
        found = _DURATION.fullmatch((self.last or "").strip())
        return float(found[1]) * _SECONDS_IN[found[2]] if found else 0.0

    @property
    def separator_mark(self) -> str | None:
        return None if self.separator is None else SEPARATORS.get(self.separator, self.separator)


DETECT = ReadOptions()
