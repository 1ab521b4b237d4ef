"""DP-SGD on agents' own processes, from the command line."""

import re
from contextlib import closing
from pathlib import Path

import pytest

import blobs
from splitfit import network
from splitfit_agent.storage.journal import FILE
from splitfit_agent.storage.ledger import Ledger
from splitfit_coordinator.jobs.store import Store
from splitfit_simulations.harness import processes
from splitfit_simulations.harness.deployment import Deployment
from splitfit_simulations.harness.processes import SPLITFIT, Process, wait_until

ROUNDS = 80


@pytest.mark.long
def test_a_job_outlasts_kills_and_a_lost_record_within_its_epsilon(splitfit, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(blobs.__file__).parent), prepend=":")
    with Deployment() as running:
        (policy := running.root / "policy.toml").write_text("[budget]\nepsilon = 4\ndelta = 1e-6\n")
        flags = "--install", "blobs=blobs:zeros", "--policy", policy
        agents = {name: running.agent(name, *flags) for name in "ab"}
        where = "--state", running.folder
        train = "train", "blobs", "--sites", "a,b", *where, "--rounds", ROUNDS
        private = "--epsilon", 3, "--local-steps", 1, "--batch-share", 0.1
        job = splitfit(*train, *private, "--detach").out.strip()
        with closing(Store(running.folder)) as store:
            wait_until(lambda: store.history(job), "a round", 300)
            for each in (*agents.values(), running.coordinator):
                each.kill()
            assert len(store.history(job)) < ROUNDS - 2
        for file in (running.root / "b").glob(f"{FILE}*"):
            file.unlink()
        coordinator = running.enter_context(processes.coordinator(running.folder, running.address))
        for name in agents:
            command = *SPLITFIT, "agent", *flags, "--state", running.root / name
            running.enter_context(Process(command, running.root / f"{name}.log"))
        coordinator.listening_address()
        ended = splitfit("result", job, "--wait", *where, "--out", "private.safetensors")
        assert ended.status == 0, ended.err
        assert re.search(r"epsilon.* for each row", ended.out)

        trained = network.Network.load("private.safetensors")
        # The round that b could not answer may have left a, and takes the place of a later one.
        assert (trained.fit.rounds, trained.privacy.steps) == (ROUNDS - 1, ROUNDS)
        assert 2.98 < trained.privacy.epsilon <= 3
        for name in agents:
            with closing(Ledger(running.root / name)) as ledger:
                # A kill may fall between the charge for a reply and its leaving.
                assert trained.privacy.epsilon - 1e-9 < ledger.spent().epsilon(1e-6) < 3.05
        audit = splitfit("audit", "--state", running.root / "a")
        assert re.search(r"spent epsilon (2\.9|3)", audit.err)
        assert "every job needs --epsilon" in splitfit(*train).err
        assert '"budget": the job would bring it to' in splitfit(*train, *private).err
