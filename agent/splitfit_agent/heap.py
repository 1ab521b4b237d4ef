"""Giving freed memory back to the system."""

import ctypes
import time
from collections.abc import Iterator
from contextlib import contextmanager

# Below this, taking the pages again would cost a share of the work that shows.
_HEAVY_CPU_SECONDS = 0.05

# Only glibc has it, or needs it.
_malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", lambda _: 0)


@contextmanager
def trimmed_if_heavy() -> Iterator[None]:
    """torch's aligned vectors leave holes in glibc's heap, which would grow round by round."""
    began = time.thread_time()
    yield
    if time.thread_time() - began >= _HEAVY_CPU_SECONDS:
        _malloc_trim(ctypes.c_size_t(0))
