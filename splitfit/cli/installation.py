"""What is installed: splitfit or the small splitfit-agent, and extensions."""

from contextlib import suppress
from importlib.metadata import Distribution, PackageNotFoundError, distribution, entry_points

from splitfit_core.errors import SplitfitError

_NAMES = ("splitfit", "splitfit-agent")
_REMOVE = "pip uninstall -y splitfit splitfit-agent"


def name_and_version() -> str:
    return next((f"{each.name} {each.version}" for each in _installed()), "splitfit, not installed")


def load_extensions() -> None:
    # That module imports NumPy, which a device with nothing to do should not wait for.
    if entry_points(group="splitfit.extensions"):
        from splitfit.extensions import load_installed

        load_installed()


def refuse_a_mixture() -> None:
    """The two share files, so pip lets one overwrite a part of the other and says nothing."""
    if len(both := _installed()) == 2:
        full, small = map(_digests, both)
        if any(full.get(path, digest) != digest for path, digest in small.items()):
            raise SplitfitError(
                "splitfit and splitfit-agent are both installed, from different commits, and "
                f"share files; run `{_REMOVE}`, then install one of them."
            )


def _installed() -> list[Distribution]:
    found = []
    for name in _NAMES:
        with suppress(PackageNotFoundError):
            found.append(distribution(name))
    return found


def _digests(installed: Distribution) -> dict[str, str]:
    files = installed.files or ()
    return {str(file): file.hash.value for file in files if file.hash and file.suffix == ".py"}
