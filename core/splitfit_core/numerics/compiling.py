"""Loops that numba compiles. Importing it is slow, so import this only to run them."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from splitfit_core.libraries import is_installed

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(**options: Any) -> Callable[[Function], Function]:
    """Takes the options of `njit`. Without numba, the loops run as plain Python."""

    def compile(function: Function) -> Function:
        if not is_installed("numba"):
            return function
        from numba import njit

        try:
            return cast(Function, njit(cache=True, nogil=True, **options)(function))
        except RuntimeError:
            # A confined daemon may have nowhere to write numba's cache.
            return cast(Function, njit(nogil=True, **options)(function))

    return compile
