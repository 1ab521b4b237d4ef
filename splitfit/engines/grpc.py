"""The gRPC engine: a coordinator on a loopback port, and one real process for each site."""

import os
import subprocess
import sys
import threading
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from tempfile import TemporaryDirectory

from msgspec.structs import replace

from splitfit.engines import grpc_agent
from splitfit.engines.grpc_agent import Order
from splitfit.remote.own_loop import OwnLoop
from splitfit_agent.methods.table import HALVES, load
from splitfit_agent.policy import ONE_OWNER, Policy
from splitfit_agent.setup import filtering
from splitfit_agent.setup.formulas import variables
from splitfit_agent.tables.table import Table
from splitfit_coordinator.daemon.server import Server
from splitfit_coordinator.fit import Fit
from splitfit_coordinator.membership.authority import Authority, check_name
from splitfit_coordinator.protocol.job_state import JobState
from splitfit_core.errors import InputError, SplitfitError
from splitfit_core.job.revision import REVISION
from splitfit_core.job.spec import FitSpec
from splitfit_core.results.model import Progress
from splitfit_core.results.result import Result

News = SimpleQueue[Progress | Result | BaseException]
"""What the other threads tell the caller's, where `on_progress` runs and Ctrl-C lands."""


def run(
    spec: FitSpec,
    tables: Mapping[str, Table],
    device: str,
    on_progress: Callable[[Progress], None],
    policy: Policy = ONE_OWNER,
) -> Result:
    sites = tuple(sorted(tables))
    _check_input(spec, {site: tables[site] for site in sites}, policy)
    news: News = SimpleQueue()
    environment = _agent_environment(len(sites))
    with ExitStack() as running:
        folder = running.enter_context(TemporaryDirectory(prefix="splitfit-"))
        authority = running.enter_context(closing(Authority(Path(folder))))
        job = JobState(uuid.uuid4().hex, spec, sites)
        running.enter_context(_coordinator(authority, job, news))
        for site in sites:
            order = Order(authority.invite(site, "agent"), folder, site, device, policy)
            running.enter_context(_agent(order, tables[site], environment, news))
        while isinstance(item := _next(news), Progress):
            on_progress(item)
    if isinstance(item, BaseException):
        raise item
    return item


def _next(news: News) -> Progress | Result | BaseException:
    # Once polars is imported, Ctrl-C no longer interrupts a wait that has no timeout.
    while True:
        with suppress(Empty):
            return news.get(timeout=0.2)


def _check_input(spec: FitSpec, tables: Mapping[str, Table], policy: Policy) -> None:
    """The caller owns every table, so it gets the whole message that an agent would hold back."""
    describe = load(HALVES[spec.method].describe)
    descriptions = {}
    for site, table in tables.items():
        check_name(site)
        try:
            described = describe(_as_fitted(table, spec, site), spec, policy)
            descriptions[site] = replace(described, revision=REVISION)
        except SplitfitError as error:
            raise type(error)(f'site "{site}": {error}') from None
    Fit.begin(spec, descriptions)


def _as_fitted(table: Table, spec: FitSpec, site: str) -> Table:
    """Cut by the filter, and with the formula's variables. A private job looks at no row here."""
    if spec.privacy is not None or not (spec.where or spec.derives_columns):
        return table
    table = table.spelled_as(spec.named_columns).with_levels(spec.categorical)
    return variables.for_fitting(filtering.filtered(table, filtering.mask(table, spec)), spec, site)


@contextmanager
def _coordinator(authority: Authority, job: JobState, news: News) -> Iterator[None]:
    """It has its own thread, as the caller's may be running an event loop."""

    async def new_server() -> Server:
        return Server(authority)

    loop = OwnLoop("coordinator")
    with ExitStack() as running:
        # Closing cancels the fit, once the server has hung up.
        running.callback(loop.close, patience=None)
        server = loop.run(new_server())
        running.callback(lambda: loop.run(server.stop()))
        loop.run(server.start("127.0.0.1:0"))
        loop.start(_fit(server, job, news))
        yield


async def _fit(server: Server, job: JobState, news: News) -> None:
    told = 0

    def report(outcome: JobState | Result) -> None:
        nonlocal told
        source = outcome.fit if isinstance(outcome, JobState) else outcome
        assert source is not None
        for progress in source.history[told:]:
            news.put(progress)
        told = len(source.history)

    try:
        news.put(await server.hub.run(job, report))
    except BaseException as error:  # A user's penalty may even exit.
        news.put(error)


def _agent_environment(sites: int) -> dict[str, str]:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = str(max(1, (cores or 1) // sites))
    # torch, MKL and OpenBLAS all follow OMP_NUM_THREADS.
    ours = {"OMP_NUM_THREADS": threads, "POLARS_MAX_THREADS": threads, "GRPC_VERBOSITY": "ERROR"}
    return ours | dict(os.environ)


@contextmanager
def _agent(order: Order, table: Table, environment: dict[str, str], news: News) -> Iterator[None]:
    # -P keeps the working folder off the path. A session of its own keeps Ctrl-C from the agent,
    # which would otherwise print a traceback and be reported as dead.
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", grpc_agent.__name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=environment,
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),  # The same, on Windows.
    )
    watcher = threading.Thread(target=_watch, args=(process, order, table, news), daemon=True)
    try:
        watcher.start()
        yield
    finally:
        process.kill()
        process.wait()
        watcher.join()


def _watch(process: subprocess.Popen[bytes], order: Order, table: Table, news: News) -> None:
    """Hand an agent its table, and report its death, which counts only while the fit runs."""
    assert process.stdin is not None
    assert process.stdout is not None
    last_words = ""
    # A broken pipe means that the agent is dead already.
    with suppress(OSError), process.stdin, process.stdout:
        grpc_agent.hand_over(order, table, process.stdin)
        last_words = process.stdout.read().decode(errors="replace")
    status = process.wait()
    if status == grpc_agent.BAD_INPUT and last_words:
        news.put(InputError(last_words))
    else:
        how = f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
        news.put(SplitfitError(f'site "{order.site}": its agent {how}.'))
