"""A process that runs agents, and makes them slow or crashes at a chosen round."""

import asyncio
import multiprocessing
import os
import resource
import signal
import threading
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import torch

from splitfit_agent.client import Client
from splitfit_agent.identity import Identity
from splitfit_agent.journal import open_journal
from splitfit_agent.policy import Policy
from splitfit_agent.protocol import SiteProtocol
from splitfit_agent.records import Records
from splitfit_agent.site import Site
from splitfit_agent.table import Table
from splitfit_proto.stream_pb2 import FromSite, ToSite


@dataclass(frozen=True)
class Agent:
    folder: Path
    table: bytes
    token: str
    delay: float = 0.0
    """Seconds added to each round."""
    crash_round: int | None = None
    """A crash takes the whole process, so such an agent needs one to itself."""


class _FaultyProtocol(SiteProtocol):
    def __init__(self, agent: Agent, records: Records, identity: Identity) -> None:
        # Drop-outs need --min-sites, which a site has to allow.
        policy = Policy(allow_shrinking=True)
        site = Site(identity.name, Table.from_bytes(agent.table), "cpu", policy)
        super().__init__(site, records, identity)
        self._agent = agent

    def receive(self, message: ToSite) -> list[FromSite]:
        if message.WhichOneof("body") in ("describe", "request"):
            time.sleep(self._agent.delay)
        answers = super().receive(message)
        # The hardest moment to recover from: the round is on disk, and no answer has left.
        if answers and message.round == self._agent.crash_round:
            os.kill(os.getpid(), signal.SIGKILL)
        return answers


def serve(agents: Sequence[Agent]) -> None:
    # Ctrl-C is the parent's to handle. Should the parent be killed, this process follows it.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_follow_parent, daemon=True).start()
    torch.set_num_threads(1)
    # Each agent holds a socket and a database.
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))

    async def serve_all() -> None:
        await asyncio.gather(*map(_serve_one, agents))

    asyncio.run(serve_all())


async def _serve_one(agent: Agent) -> None:
    agent.folder.mkdir(mode=0o700, exist_ok=True)
    with closing(open_journal(agent.folder)) as journal:
        identity = await Identity.join(agent.token, agent.folder, "agent")
        await Client(_FaultyProtocol(agent, Records(journal), identity), identity).run()


def _follow_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
