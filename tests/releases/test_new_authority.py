"""A federation that the released code enrolled goes through a change of CA."""

import time
from contextlib import ExitStack

import pytest

from ports import reserved_address
from releases.processes import HUNG_SECONDS, ProgramError
from releases.programs import jobs
from releases.programs.shell import command

pytestmark = pytest.mark.long


def test_it_fits_the_same_model_before_during_and_after(released, today, data, tmp_path):
    hub, ann, bob = (tmp_path / name for name in ("hub", "ann", "bob"))

    def invite(*arguments):
        return released.call(command, "invite", *arguments, "--state", hub).strip()

    def serve(python, site):
        python.call(jobs.serve, data, tmp_path / site, f"{site}.csv", tokens[site])

    def authority(*flags):
        return today.call(command, "authority", *flags, "--state", hub)

    def wait_until_ready(name):
        give_up = time.monotonic() + HUNG_SECONDS
        while name in (listed := authority()):
            assert time.monotonic() < give_up, listed
            time.sleep(0.1)

    def fit(python, analyst):
        options = {"target": "cost", "features": ["age", "dose"]}
        return python.call(jobs.fit_from_python, analyst, list(tokens), options)["coefficients"]

    with ExitStack() as stack:
        daemon = "coordinator", "--listen", stack.enter_context(reserved_address()), "--state", hub
        for python in (released, today):
            stack.callback(python.call, jobs.stop_agents)
        with released.release.daemon(*daemon):
            tokens = {site: invite(site) for site in ("north", "south")}
            for site in tokens:
                serve(released, site)
            for state in (ann, bob):
                released.call(command, "login", invite(state.name, "--analyst"), "--state", state)
            before = pytest.approx(fit(released, ann), rel=1e-6)
            released.call(jobs.stop_agents)

        with today.release.daemon(*daemon):
            serve(today, "north")
            today.wait_for_agents(ann, 1)
            authority("--replace")
            wait_until_ready("north")
        # That was a kill. South has slept so far, and wakes with the released code.
        with today.release.daemon(*daemon):
            serve(released, "south")
            today.wait_for_agents(ann, 2)
            assert fit(released, bob) == before
            with pytest.raises(ProgramError, match='cut off "south", "bob";'):
                authority("--retire")

            released.call(jobs.stop_agents)
            serve(today, "south")
            wait_until_ready("south")
            assert "Cut off:\n  bob (analyst)\n" in authority("--retire", "--cut-off")
            assert fit(today, ann) == before
            with pytest.raises(ProgramError, match="is not the coordinator that issued the token"):
                fit(released, bob)
