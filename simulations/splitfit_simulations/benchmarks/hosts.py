"""Processes that each run many clients on one event loop."""

import asyncio
import multiprocessing
import os
import resource
from collections.abc import Awaitable, Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import TypeVar

Member = TypeVar("Member")

_MOST_WITH_A_PROCESS_EACH = 8
_IN_A_SHARED_PROCESS = 250

WORKER = ThreadPoolExecutor(1, "agents")
"""A process computes in one thread, as it would if it held a single agent."""


@contextmanager
def hosted(serve: Callable[[Member], Awaitable[None]], members: Sequence[Member]) -> Iterator[None]:
    """`serve` runs for each member until the block ends."""
    _allow_many_files()
    share = 1 if len(members) <= _MOST_WITH_A_PROCESS_EACH else _IN_A_SHARED_PROCESS
    context = multiprocessing.get_context("forkserver")
    # torch is then imported once for all.
    context.set_forkserver_preload(["splitfit_agent.client"])
    with ExitStack() as running:
        for first in range(0, len(members), share):
            host = context.Process(target=_host, args=(serve, members[first : first + share]))
            host.start()
            running.callback(host.join)
            running.callback(host.kill)
        yield


def _allow_many_files() -> None:
    """An agent holds a socket, a lock and its databases."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def _host(serve: Callable[[Member], Awaitable[None]], members: Sequence[Member]) -> None:
    import torch
    from threadpoolctl import threadpool_limits

    torch.set_num_threads(1)
    threadpool_limits(1)
    os.environ["POLARS_MAX_THREADS"] = "1"

    async def serve_all() -> None:
        await asyncio.gather(*map(serve, members))

    asyncio.run(serve_all())
