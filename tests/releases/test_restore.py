"""A federation that the released code enrolled goes through a backup and a restore."""

import json
import shutil

import pytest

from ports import reserved_address
from releases.comparing import changes
from releases.programs import jobs
from releases.programs.shell import command

AGENTS = [jobs.site_of(file) for file in jobs.ROWS]


@pytest.mark.long
def test_its_members_results_and_open_job_come_back(released, today, data, tmp_path):
    hub, ann, copy = tmp_path / "hub", tmp_path / "ann", tmp_path / "copy"
    fit = *jobs.COMMANDS["plain"][1].split(), "--sites", ",".join(AGENTS), "--state", ann

    def result(job):
        out = tmp_path / "model.json"
        released.call(command, "result", job, "--wait", "--out", out, "--state", ann)
        return json.loads(out.read_bytes())

    def invite(*arguments):
        return released.call(command, "invite", *arguments, "--state", hub).strip()

    with reserved_address() as address:
        coordinator = "coordinator", "--listen", address, "--state", hub
        try:
            with released.release.daemon(*coordinator):
                released.call(command, "login", invite("ann", "--analyst"), "--state", ann)
                for agent, file in zip(AGENTS, jobs.ROWS, strict=True):
                    released.call(jobs.serve, data, tmp_path / agent, file, invite(agent))
                released.wait_for_agents(ann, len(AGENTS))
                done = released.call(command, *fit, "--detach").strip()
                model = result(done)
                released.call(jobs.stop_agents)
                waiting = released.call(command, *fit, "--detach").strip()
                today.call(command, "backup", copy, "--state", hub)
            shutil.rmtree(hub)
            shutil.copytree(copy, hub)
            with today.release.daemon(*coordinator):
                for agent, file in zip(AGENTS, jobs.ROWS, strict=True):
                    released.call(jobs.serve, data, tmp_path / agent, file)
                today.wait_for_agents(hub, len(AGENTS))
                assert changes(model, result(done)) == []
                assert result(waiting)["coefficients"] == pytest.approx(model["coefficients"], 1e-5)
                today.call(command, "delete", done, "--state", ann)
                assert done not in released.call(command, "jobs", "--state", ann)
        finally:
            released.call(jobs.stop_agents)
