import json
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import typer
import yaml

from composed import ROOT, Composed, instructions
from splitfit.cli import main
from splitfit_core.errors import InputError
from splitfit_simulations.commands import simulate

DOCKER = ROOT / "docker"
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())


def compose(out: Path, sites: int, *more: str, source: Path = ROOT) -> Path:
    root = typer.Typer()
    root.add_typer(simulate, name="simulate")
    flags = ["--sites", str(sites), "--out", str(out), "--source", str(source), *more]
    root(["simulate", "compose", *flags], standalone_mode=False)
    return out / "compose.yaml"


def python(*arguments: object) -> subprocess.CompletedProcess[str]:
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def test_the_committed_files_are_what_the_command_writes(tmp_path):
    (tmp_path / "docker").mkdir()
    (tmp_path / "docker" / "Dockerfile").touch()
    file = compose(tmp_path / "docker", 3, source=tmp_path)
    written = [file, *file.parent.glob("data/*/*")]
    assert len(written) == 4
    for path in written:
        assert path.read_text() == (ROOT / path.relative_to(tmp_path)).read_text()


def test_the_files_follow_the_compose_schema(tmp_path):
    check = ("-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec")
    file = compose(tmp_path, 12)
    good = python(*check, DOCKER / "compose.yaml", file)
    assert good.returncode == 0, good.stdout + good.stderr
    file.write_text(file.read_text().replace("depends_on", "depends"))
    assert "'depends'" in python(*check, file).stdout


def test_an_agent_shares_nothing_but_its_token_with_its_inviter(tmp_path):
    document = yaml.safe_load(compose(tmp_path, 12).read_text())
    mounts = {
        name: {mount.split(":")[0] for mount in service["volumes"]}
        for name, service in document["services"].items()
    }
    sites = [name for name in mounts if name.startswith("site-")]
    assert len({(tmp_path / "data" / site / "rows.csv").read_text() for site in sites}) == 12
    for site in sites:
        shared = {name: mounts[site] & own for name, own in mounts.items() if mounts[site] & own}
        assert shared == {site: mounts[site], f"invite-{site}": {f"{site}-token"}}
        assert f"./data/{site}:/data:ro" in document["services"][site]["volumes"]
    named = {source for own in mounts.values() for source in own if source[0] != "."}
    assert named == set(document["volumes"])


def test_bad_requests_write_nothing(tmp_path):
    for sites in (1, 10_000):
        with pytest.raises(InputError, match="--sites takes 2 to"):
            compose(tmp_path, sites)
    with pytest.raises(InputError, match="--source"):
        compose(tmp_path, 2, source=tmp_path)
    assert not list(tmp_path.iterdir())
    file = compose(tmp_path, 2)
    with pytest.raises(InputError, match="--force"):
        compose(tmp_path, 3)
    assert "site-3" not in file.read_text()
    assert "site-3" in compose(tmp_path, 3, "--force").read_text()


@pytest.mark.long
def test_the_services_run_as_processes_and_fit_the_pooled_model(tmp_path):
    with Composed(compose(tmp_path / "project", 2), tmp_path / "run") as composed:
        assert "has not started" in composed.complaint("coordinator")
        assert "is not enrolled" in composed.complaint("site-1")
        composed.up()
        composed.done("fit")
        assert "on 2 sites" in composed.running["fit"].log
        blocked = composed.run("fit", ["python", "-c", "import torch"], "torch.log")
        assert (blocked.child.wait(), "no torch here" in blocked.log) == (1, True)

        # A second `up` invites nobody again.
        token = (composed.volume("site-1-token") / "token").read_text()
        composed.start("invite-site-1")
        composed.done("invite-site-1")
        assert (composed.volume("site-1-token") / "token").read_text() == token

        composed.running["coordinator"].child.terminate()
        composed.done("coordinator")
        assert "cannot reach" in composed.complaint("coordinator")

    files = map(str, sorted(tmp_path.glob("project/data/*/rows.csv")))
    flags = ["--target", "ill", "--loss", "logistic", "--l1", "0.01"]
    assert main(["fit", *files, *flags, "--out", str(tmp_path / "local.json")]) == 0
    local = json.loads((tmp_path / "local.json").read_text())
    fitted = json.loads((composed.volume("results") / "model.json").read_text())
    assert fitted["coefficients"] == pytest.approx(local["coefficients"], abs=1e-6)


@pytest.mark.parametrize(("image", "service"), [("coordinator",) * 2, ("agent", "site-1")])
def test_an_image_is_not_root_and_has_the_commands_that_compose_runs(image, service):
    lines = instructions(image)
    run = yaml.safe_load((DOCKER / "compose.yaml").read_text())["services"][service]
    assert [line for line in lines if line.startswith("USER")] == ["USER 10001:10001"]
    assert f"CMD {json.dumps(run['command'])}" in lines
    [health] = [line for line in lines if line.startswith("HEALTHCHECK")]
    assert health.endswith(json.dumps(run["healthcheck"]["test"][1:]))
    assert any("with-torch" in line for line in lines) == (image == "agent")


def test_the_coordinator_gets_every_dependency_but_torch():
    kept = python(DOCKER / "requirements.py", ROOT / "pyproject.toml").stdout.splitlines()
    [left_out] = set(PROJECT["project"]["dependencies"]) - set(kept)
    assert left_out.startswith("torch>")


def test_the_build_refuses_the_other_kind_of_torch():
    import torch

    right, wrong = "10" if torch.version.cuda else "01"
    assert python(DOCKER / "check_torch.py", right).returncode == 0
    assert "TORCH_INDEX" in python(DOCKER / "check_torch.py", wrong).stderr


def test_the_build_context_holds_every_package():
    lines = (ROOT / ".dockerignore").read_text().splitlines()
    for package in PROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]:
        assert f"!{package}" in lines


def test_the_agents_unit_outlasts_a_late_mount():
    lines = (DOCKER / "systemd" / "splitfit-agent.service").read_text().splitlines()
    unit = dict(line.split("=", 1) for line in lines if "=" in line)
    assert "remote-fs.target" in unit["After"].split()
    # That target does not wait for a mount with nofail, and a missing file is status 2.
    assert (unit["Restart"], unit.get("RestartPreventExitStatus")) == ("on-failure", None)


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
@pytest.mark.parametrize("role", ["coordinator", "agent", "device"])
def test_systemd_accepts_the_unit(role, tmp_path):
    unit = tmp_path / f"splitfit-{role}.service"
    text = (DOCKER / "systemd" / unit.name).read_text()
    # It demands a program that exists.
    unit.write_text(text.replace("/opt/splitfit/bin/splitfit", sys.executable))
    timers = [shutil.copy(timer, tmp_path) for timer in DOCKER.glob(f"systemd/{unit.stem}.timer")]
    assert bool(timers) == (role == "device")
    command = ["systemd-analyze", "verify", str(unit), *timers]
    verdict = subprocess.run(command, capture_output=True, text=True, check=False)
    assert verdict.returncode == 0, verdict.stderr
    assert unit.stem not in verdict.stderr
