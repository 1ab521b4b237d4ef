"""What to say on a CPU that lacks instructions which a library was built to use."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path

from splitfit_core.errors import SplitfitError

CPU_INFO = Path("/proc/cpuinfo")

_INSTALL = 'run `pip install "polars[rtcompat]"`, which adds a build for older CPUs'
_TOO_OLD = (
    "this CPU lacks SSE4.2 or another part of x86-64-v2, which NumPy and polars need; in a "
    'virtual machine, set the CPU type to "host" or "x86-64-v2".'
)
ILLEGAL_INSTRUCTION = (
    f"a library uses an instruction that this CPU lacks; {_INSTALL}. In a virtual machine, set "
    'the CPU type to "host".'
)


def cpu_flags() -> list[str]:
    """Only Linux on x86 lists them so."""
    with suppress(OSError), CPU_INFO.open(errors="replace") as lines:
        return next((line.split() for line in lines if line.startswith("flags")), [])
    return []


def refuse_a_cpu_without_sse4() -> None:
    """From 2.4, NumPy dies on one as it is imported. Some virtual machines have such a CPU."""
    too_old = "sse2" in (flags := cpu_flags()) and "sse4_2" not in flags
    if too_old and [*map(int, version("numpy").split(".")[:2])] >= [2, 4]:
        raise SplitfitError(_TOO_OLD)


@contextmanager
def explaining_an_old_cpu() -> Iterator[None]:
    """`import splitfit` has made polars' warning an error."""
    try:
        yield
    except (RuntimeWarning, RuntimeError) as error:
        said = str(error)
        from_polars = said.startswith("Missing required CPU features")
        if "baseline optimizations" in said or (from_polars and "sse4" in said):
            raise SplitfitError(_TOO_OLD) from None
        if from_polars:
            raise SplitfitError(
                f"this CPU lacks AVX2 or its like, which polars' usual build needs; {_INSTALL}."
            ) from None
        raise
