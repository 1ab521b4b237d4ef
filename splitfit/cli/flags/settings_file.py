"""`--config`: a TOML file that gives what neither a flag nor the environment has."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from splitfit.cli.flags.recoding import as_typed
from splitfit_core.errors import InputError
from splitfit_core.text import nearest

_PATH_METAVARS = ("FILE", "DIR")


def _read_defaults(context: typer.Context, path: Path | None) -> None:
    if path is None:
        return
    from splitfit_state.folder import read_toml

    # A setting is whatever the environment can give too. That leaves out actions, like --check.
    settings = {
        parameter.name.replace("_", "-"): parameter
        for parameter in context.command.params
        if parameter.name and parameter.envvar and not parameter.is_eager
    }
    defaults: dict[str, object] = {}
    for key, value in read_toml(path, f'"{path}"').items():
        if key not in settings:
            near = nearest(key, settings)
            advice = f'did you mean "{near}"?' if near else f"use {', '.join(settings)}."
            raise InputError(f'"{path}" has the unknown setting "{key}"; {advice}')
        if key in ("rename", "recode") and isinstance(value, dict):
            try:
                defaults[key] = as_typed(key, value)
            except InputError as error:
                raise InputError(f'in "{path}", {error}') from None
            continue
        if not isinstance(value, str):
            raise InputError(f'the setting "{key}" in "{path}" must be text in quotes.')
        if settings[key].metavar in _PATH_METAVARS:
            # A service's working folder is rarely what the file's author had in mind.
            value = value if value == "-" else str(path.parent / Path(value).expanduser())
        defaults[key.replace("-", "_")] = [value] if settings[key].multiple else value
    context.default_map = defaults


Config = Annotated[
    Path | None,
    Option(
        "--config",
        metavar="FILE",
        envvar="SPLITFIT_CONFIG",
        is_eager=True,
        callback=_read_defaults,
        help="A TOML file of settings, named as these flags are.",
    ),
]
