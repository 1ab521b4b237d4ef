"""The flags of the options that are declared beside their fields."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from inspect import Parameter
from pathlib import Path
from string import Template
from typing import Annotated, Any, get_args, get_origin

import typer
from typer.core import TyperCommand, TyperOption

from splitfit.cli.flags.recoding import recodings, renamings
from splitfit.cli.flags.values import Names, groups, limits, listed, once, references, split
from splitfit_agent.files.read_options import ReadOptions
from splitfit_core.job.declaration import Option, flag, options_of
from splitfit_core.job.options import Options
from splitfit_core.text import as_read, either

Keywords = dict[str, Any]
"""Flags' values as Python takes them. Annotate a command's parameter with it and with `flags`."""

_METAVARS = {float: "X", int: "N", str: "NAME"}
_OWN_SYNTAX: dict[str, Callable[[Names], object]] = {
    "groups": groups,
    "reference": references,
    "rename": renamings,
    "recode": recodings,
    "lower": partial(limits, "--lower"),
    "upper": partial(limits, "--upper"),
    # A second use would quietly replace the first, where the user meant both.
    "where": partial(once, "--where", "join the conditions with and"),
    "formula": partial(once, "--formula", "fit one model at a time"),
    # These may name a column that has no name, or the empty mark.
    **dict.fromkeys(("drop", "na", "not_na"), split),
}


class Flag:
    def __init__(self, option: Option, envvar: str | None = None, section: str = "") -> None:
        self._option, self._envvar, self._section = option, envvar, section
        self.name = option.name
        self._repeats = get_origin(option.takes) is Sequence or option.name in _OWN_SYNTAX

    def parameter(self) -> Parameter:
        """As typer wants it declared."""
        option = self._option
        kind, default, spelling = option.takes, option.default, option.flag or flag(self.name)
        if kind is bool and default:
            spelling += f"/--no-{spelling[2:]}"
        if self._repeats:
            kind, default = Names, None
        elif option.metavar == "FILE":
            kind = Path | None
        elif str in get_args(kind):
            kind = str | None
        metavar = option.metavar or ("A,B" if self._repeats else _metavar(kind))
        shown: Keywords = {"help": option.help, "rich_help_panel": self._section or None}
        info = typer.Option(spelling, metavar=metavar, envvar=self._envvar, **shown)
        annotation = Annotated[kind, info]  # type: ignore[valid-type]
        return Parameter(self.name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)

    def value(self, typed: Any) -> object:
        if self._repeats:
            return _OWN_SYNTAX.get(self.name, partial(listed, flag(self.name)))(typed)
        return as_read(typed) if typed and self._option.metavar == "COL" else typed


def flags(*concerns: type) -> tuple[Flag, ...]:
    return tuple(map(Flag, options_of(*concerns).values()))


def named(**reworded: str | None) -> tuple[Flag, ...]:
    """Some of a job's options, each with the help that suits this command, or None for its own."""
    options = options_of(Options)
    return tuple(
        Flag(replace(options[name], help=text or options[name].help))
        for name, text in reworded.items()
    )


ReadingFlags = Annotated[
    Keywords,
    tuple(Flag(each, f"SPLITFIT_{name.upper()}") for name, each in options_of(ReadOptions).items()),
]


class ListingCommand(TyperCommand):
    """Fills in $losses and $methods only when its help is shown, as their tables import SciPy."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        from splitfit_core.job.losses import LOSSES
        from splitfit_core.job.methods import SELECTABLE

        names = {"losses": either(LOSSES), "methods": either(SELECTABLE)}
        for each in self.params:
            if isinstance(each, TyperOption) and each.help:
                each.help = Template(each.help).safe_substitute(names)
        super().format_help(ctx, formatter)
        if any(each.name == "loss" for each in self.params):
            with formatter.section("Losses"):
                formatter.write_dl([(name, rule.purpose) for name, rule in LOSSES.items()])

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """typer heeds an option's section only in its rich help, which is slow to load."""
        sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
        for each in self.get_params(ctx):
            if (record := each.get_help_record(ctx)) is not None:
                usual = "Arguments" if each.param_type_name == "argument" else "Options"
                heading = getattr(each, "rich_help_panel", None) or usual
                sections.setdefault(heading, []).append(record)
        for heading, records in sections.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)


def _metavar(kind: Any) -> str | None:
    """Choices and switches have none."""
    return _METAVARS.get((get_args(kind) or [kind])[0])
