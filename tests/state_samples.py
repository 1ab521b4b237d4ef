"""Makes the next archive in front/state_folders, with real daemons and generated data.

    python tests/state_samples.py

The tests resume the jobs of every such archive, so add to the jobs and sites here, and change none.
"""

import asyncio
import json
import shutil
import tempfile
import threading
from contextlib import ExitStack, asynccontextmanager, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import msgspec
import numpy as np
import torch
from torch.utils.data import DataLoader, TensorDataset

from served import until
from splitfit.exchange import Seat
from splitfit.network import Task
from splitfit.remote import coordinator_folder
from splitfit_agent.daemon.agent import run_agent
from splitfit_agent.daemon.protocol import SiteProtocol
from splitfit_agent.files.data_file import DataFile
from splitfit_agent.membership.identity import Identity
from splitfit_agent.policy import ONE_OWNER
from splitfit_agent.storage.audit import Audit
from splitfit_agent.storage.journal import open_journal
from splitfit_agent.storage.ledger import Ledger
from splitfit_coordinator.daemon.coordinator import running_coordinator
from splitfit_coordinator.jobs.store import Store
from splitfit_coordinator.membership.authority import Authority
from splitfit_coordinator.protocol.job_state import JobState
from splitfit_core.columns.coding import Coding, Feature
from splitfit_core.errors import SplitfitError
from splitfit_core.job import options
from splitfit_core.job.privacy import Bound, Privacy
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.training import Training
from splitfit_core.results.evaluation import ScoredModel
from splitfit_core.results.model import Equation

FOLDER = Path(__file__).parent / "front" / "state_folders"
YEAR = 365 * 24 * 3600

TWO, THREE, PARTIES = ("north", "south"), ("north", "south", "west"), ("gym", "lab", "west")
SITES = (*THREE, "gym", "lab", "sparse")


@dataclass
class Job:
    spec: FitSpec
    sites: tuple = TWO
    stops_at: object = None
    """Whether to stop at this `JobState`. None runs the job to its end."""


def ill(**more):
    return FitSpec(**{"target": "ill", "loss": "logistic", "features": ("age", "dose")} | more)


def private(epsilon):
    bounds = Bound("age", 20, 80), Bound("dose", 0, 10), Bound("ill", levels=("no", "yes"))
    return ill(method="private", privacy=Privacy(epsilon, 1e-6, bounds), l2=0.1, max_rounds=8)


def of_installed(method, name, **more):
    return FitSpec(target="", method=method, installed=name, **more)


def network(**more):
    training = Training(local_steps=2, seed=1, **more)
    return of_installed("network", "model", training=training, max_rounds=4)


def private_network():
    """Every row is in every batch, so that without noise nothing is drawn."""
    training = Training(local_steps=1, fedavg=True, epsilon=3.0, batch_share=1.0)
    return of_installed("private-network", "linear", training=training, max_rounds=4)


def evaluation(**more):
    coding = Coding((Feature("age"), Feature("dose")), ("yes",), ("no",))
    scored = ScoredModel(coding, (Equation(-2.0, {"age": 0.03, "dose": 0.1}),))
    return ill(method="evaluate", features=(), scored=scored.to_text(), **more)


def timed(method, **more):
    times = {"target": "age", "event": "ill", "positive": ("yes",), "time_step": 10.0}
    return FitSpec(method=method, **times, **more)


def shared_baseline(**more):
    return timed("shared-baseline", loss="cox", baseline="shared", features=("dose",), **more)


def in_round(number):
    return lambda state: state.round >= number


def in_step(step, after=0):
    return lambda state: (
        state.round > after
        and state.fit
        and any(a.step == step for a in state.fit.queries.values())
    )


def once(holds):
    return lambda state: state.fit and state.fit.method and holds(state.fit.method)


ENDED = {
    "done": Job(ill(features=("age", "dose", "ward"))),
    "done-summary": Job(FitSpec(target="", method="describe", features=("age", "ward"))),
    "done-private": Job(private(1.0)),
    "failed": Job(ill(target="absent")),
    "cancelled": Job(ill(), stops_at=in_round(3)),
}
OPEN = {
    "unbegun": Job(ill(l2=0.1), stops_at=in_round(1)),
    "means": Job(ill(features=("age", "weight"), missing="mean"), stops_at=in_step("means")),
    "moments": Job(ill(features=("age", "weight"), missing="mean"), stops_at=in_step("moments")),
    "admm": Job(ill(l2=0.1, polish=False, tol=1e-11), stops_at=in_round(6)),
    "polish": Job(
        ill(
            features=("age", "dose", "ward"),
            group_lasso=0.01,
            groups=(options.Group("both", ("age", "dose")),),
            limits=(options.Limit("age", lower=0),),
            tol=1e-11,
        ),
        stops_at=once(lambda admm: admm.polish),
    ),
    "smoothed": Job(ill(loss="hinge", l2=0.1, tol=1e-9), stops_at=in_round(6)),
    "theta": Job(
        ill(target="age", features=("dose",), loss="negative-binomial"),
        stops_at=once(lambda search: search.move),
    ),
    "multinomial": Job(ill(target="ward", loss="multinomial"), stops_at=in_round(5)),
    "double-masked": Job(ill(l2=0.1, min_sites=2, tol=1e-11), THREE, in_round(4)),
    "wide": Job(
        FitSpec(target="label", loss="logistic", l1=0.05, tol=1e-11),
        ("sparse",),
        once(lambda admm: admm.best and admm.best.working_set is not None),
    ),
    "path": Job(
        ill(path=options.Path(steps=4, folds=2), tol=1e-11),
        stops_at=once(lambda path: path.fitted and path.scored and path.scoring and path.chains),
    ),
    "private": Job(private(2.0), stops_at=in_round(6)),
    "async": Job(
        ill(method="async", l2=0.1, group_size=1, tol=1e-11),
        stops_at=once(lambda method: method.phase and method.phase.updates),
    ),
    "mixed": Job(ill(method="mixed", random_intercept="ward"), stops_at=in_step("mixed", after=5)),
    "mixed-squared": Job(
        FitSpec(target="weight", features=("age",), method="mixed", random_intercept="ward"),
        stops_at=in_step("mixed", after=4),
    ),
    "dso": Job(ill(method="dso", l2=1.0, max_rounds=32), stops_at=in_step("visit", after=27)),
    "dso-async": Job(
        ill(method="dso", l2=1.0, ring="async", max_rounds=22),
        stops_at=once(lambda dso: any(dso.ring.waiting.values())),
    ),
    "columns-joining": Job(
        ill(method="sharing", id="id", features=("age", "steps", "iron"), l2=0.1, max_rounds=9),
        PARTIES,
        in_step("join"),
    ),
    "columns": Job(
        ill(method="sharing", id="id", features=("age", "steps", "iron"), l2=0.1, max_rounds=13),
        PARTIES,
        in_step("blocks", after=7),
    ),
    "covariance": Job(
        FitSpec(target="", method="covariance", features=("age", "dose", "weight"), l1=0.1),
        stops_at=in_step("gram"),
    ),
    "describe": Job(ENDED["done-summary"].spec, stops_at=in_step("summary")),
    "table-one": Job(
        FitSpec(target="", method="describe", features=("age", "ward", "ill"), by="ill"),
        stops_at=in_step("table_ranks"),
    ),
    "evaluate": Job(evaluation(), stops_at=in_step("score_merges")),
    "survival": Job(timed("survival", by="ward", entry="dose"), stops_at=in_step("curve_steps")),
    "shared-baseline": Job(shared_baseline(sandwich=True), stops_at=in_step("risk_sets", after=6)),
    "exchange": Job(of_installed("exchange", "market"), stops_at=in_round(4)),
    "settling": Job(of_installed("exchange", "market"), stops_at=in_step("settle")),
    "decomposition": Job(of_installed("exchange", "market", decompose=True), stops_at=in_round(4)),
    "consensus": Job(of_installed("consensus", "problem", l1=0.1), stops_at=in_round(4)),
    "network": Job(network(), stops_at=in_round(5)),
    "fedavg": Job(network(fedavg=True, sample=2), THREE, in_round(5)),
    "adam": Job(
        network(coordinator_optimizer="adam", schedule="cosine", patience=9), stops_at=in_round(8)
    ),
    "momentum": Job(
        network(coordinator_optimizer="momentum", fedavg=True, reply_bytes=4), stops_at=in_round(5)
    ),
    "private-network": Job(private_network(), stops_at=in_round(5)),
}
JOBS = ENDED | OPEN


@dataclass
class Bowl:
    """f(x) = Σ curvature·(x − 1)²/2"""

    curvature: np.ndarray
    size: int = 2

    def prox(self, v, rho):
        return (self.curvature + rho * v) / (self.curvature + rho)

    def best_response(self, prices):
        return 1 - prices / self.curvature


def installed_at(site):
    """Nothing is drawn at random, since a library may change its generator."""
    place = SITES.index(site)

    def task():
        model = torch.nn.Sequential(torch.nn.BatchNorm1d(2), torch.nn.Linear(2, 2))
        for parameter in model.parameters():
            parameter.data = torch.linspace(0.5, 1, parameter.numel()).reshape(parameter.shape)
        model[0].bias.requires_grad = False
        x = torch.arange(24.0).add(place).sin().reshape(12, 2)
        rows = DataLoader(TensorDataset(x, (x[:, 0] > 0).long()), batch_size=12)
        return Task(model, rows, held_out=rows)

    def linear():
        whole = task()
        return Task(whole.model[1], whole.train)

    bowl = Bowl(np.array([1.0 + place, 3.0 / (1 + place)]))
    return {"problem": bowl, "market": Seat(bowl, lambda *_: None), "model": task, "linear": linear}


def file_of(folder, site):
    (path,) = (folder / "data").glob(f"{site}.*")
    return path


@contextmanager
def without_noise():
    """So that a private fit can be compared with another. It is charged all the same."""
    of_dp_sgd = "splitfit_agent.methods.network.private.steps.with_noise"
    with (
        mock.patch("splitfit_agent.methods.private.noise._drawn", return_value=0),
        mock.patch(of_dp_sgd, lambda sums, deviation: sums),
    ):
        yield


@asynccontextmanager
async def running_agents(folder, address, sites):
    """Yields their tasks, which end only by an error."""
    tasks = [
        asyncio.create_task(
            run_agent(
                folder / site,
                DataFile(file_of(folder, site)),
                coordinator=address,
                device="cpu",
                policy=ONE_OWNER,
                installed=installed_at(site),
            )
        )
        for site in sites
    ]
    try:
        yield tasks
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)


def contents_of(folder):
    """What the folders hold, as this release reads them."""
    hub = folder / "coordinator"
    with closing(Authority(hub)) as authority, closing(Store(hub)) as store:
        members = {member.name: member for member in authority.members()}
        jobs = {job.id: job for job in store.statuses(None, None)}
        history = {job: store.history(job) for job in jobs}
    results = {
        job: json.loads(b"".join(data for _, data in coordinator_folder.result(hub, job)))
        for job, status in jobs.items()
        if status.stage == "done"
    }
    agents = {}
    for site in (path.stem for path in sorted((folder / "data").iterdir())):
        with closing(open_journal(folder / site)) as journal, closing(Ledger(folder / site)) as own:
            audit, spent = list(Audit(journal)), own.spent()
        agents[site] = {"entries": len(audit), "first_entries": audit[:2]}
        agents[site] |= {"spent": spent.precision, "divergences": spent.divergences}
    last_rounds = {job: rounds[-1:] for job, rounds in history.items()}
    parts = {"members": members, "jobs": jobs, "last_rounds": last_rounds, "results": results}
    return json.loads(msgspec.json.encode(parts | {"agents": agents}))


def write_data(folder):
    folder.mkdir()
    random, rows = np.random.default_rng(1), 24

    def write(name, **columns):
        lines = [columns, *zip(*columns.values(), strict=True)]
        (folder / name).write_text("".join(",".join(map(str, line)) + "\n" for line in lines))

    ids = [f"p{number}" for number in range(rows)]
    for site in THREE:
        age, dose = random.integers(20, 80, rows), random.uniform(0, 10, rows).round(1)
        is_ill = (age - 50) / 20 - (dose - 5) / 3 + random.logistic(size=rows) > 0
        write(
            f"{site}.csv",
            id=ids,
            age=age,
            dose=dose,
            weight=["", *random.normal(50 + age / 2, 8)[1:].round(1)],
            ward=random.permutation(["east", "süd", "top"] * (rows // 3)),
            ill=np.where(is_ill, "yes", "no"),
        )
    write("gym.csv", id=ids[::-1], steps=random.integers(1000, 9000, rows))
    write("lab.csv", id=ids[2:], iron=random.normal(15, 4, rows - 2).round(1))
    cells = random.normal(size=(rows, 3)).round(2).tolist()
    # So wide that the checkpoints of its job are files, at the coordinator and at the site.
    lines = (f"{a + b > c:d} {1 + n % 3}:{a} 9000:{b}\n" for n, (a, b, c) in enumerate(cells))
    (folder / "sparse.svm").write_text("".join(lines))


class Brake:
    """Stops each job as a crash might: its last site has yet to answer, and the others have."""

    def __init__(self):
        self.released = threading.Event()
        self._stopped, self._answered = {}, {}
        self._keep, self._receive = Store.keep, SiteProtocol.receive

    def note(self, state):
        stops_at = JOBS[state.id].stops_at
        if stops_at and stops_at(state):
            queries = state.fit.queries if state.fit else {}
            asked = {site: round for round, a in queries.items() for site in a.sites or state.sites}
            self._stopped[state.id] = asked or dict.fromkeys(state.sites, state.round)

    def keep(self, store, job, reached):
        if job in self._stopped:
            self.released.wait(60)
            return
        self._keep(store, job, reached)
        if isinstance(reached, JobState):
            self.note(reached)

    def receive(self, protocol, message):
        asked = self._stopped.get(message.job, {})
        late = asked and protocol.name == max(asked) and message.round == asked[protocol.name]
        if late and not message.HasField("end"):
            return []
        answers = self._receive(protocol, message)
        self._answered[message.job, protocol.name] = message.round
        return answers

    def holds(self, job):
        asked = self._stopped.get(job, {})
        early = sorted(asked)[:-1]
        return asked and all(self._answered.get((job, site)) == asked[site] for site in early)


async def run_jobs(jobs, brake):
    for name, job in JOBS.items():
        state = JobState(name, job.spec, job.sites, analyst="ann", grace=3600.0)
        brake.note(state)
        await jobs.submit(state, key=name)
        while not (brake.holds(name) or (await jobs.status(name)).ended):  # noqa: ASYNC110
            await asyncio.sleep(0.005)
        status = await jobs.status(name)
        assert status.ended == (job.stops_at is None), status
        if name == "cancelled":
            await jobs.cancel(name)


async def live_through(folder, brake):
    hub = folder / "coordinator"
    async with running_coordinator(hub, "127.0.0.1:0") as coordinator:
        authority = coordinator.authority
        for name in (*SITES, "revoked", "ann"):
            role = "analyst" if name == "ann" else "agent"
            await Identity.join(authority.invite(name, role), folder / name, role)
        authority.revoke("revoked")
        authority.invite("expired", "agent", 1e-3)
        token = authority.invite("joining", "agent", 99 * YEAR)
        coordinator_folder.operator_identity(hub)
        async with running_agents(folder, authority.address, SITES):
            await until(lambda: len(coordinator.server.hub.sites) == len(SITES))
            await run_jobs(coordinator.jobs, brake)
        # An enrolment that never gets its answer leaves joining.json behind.
        lost = mock.patch(
            "splitfit_agent.membership.identity.enrol", side_effect=SplitfitError("no answer.")
        )
        with lost, suppress(SplitfitError):
            await Identity.join(token, folder / "joining", "agent")
    return token


def make(folder):
    write_data(folder / "data")
    brake = Brake()
    settings = {
        # Certificates hold from ten years ago until shortly before the CA's runs out.
        "splitfit_coordinator.membership.issuer.CLOCK_SKEW_SECONDS": 10 * YEAR,
        "splitfit_coordinator.membership.authority.LONGEST_TOKEN_SECONDS": 99 * YEAR,
        "splitfit_coordinator.jobs.queue.MAX_RUNNING_JOBS": len(JOBS),
        "splitfit_coordinator.jobs.store.Store.keep": lambda *given: brake.keep(*given),
        "splitfit_agent.daemon.protocol.SiteProtocol.receive": lambda *given: brake.receive(*given),
    }
    with ExitStack() as patched:
        for name, value in settings.items():
            patched.enter_context(mock.patch(name, value))
        lifetimes = Authority.__init__.__kwdefaults__
        patched.enter_context(mock.patch.dict(lifetimes, member_lifetime=99 * YEAR))
        patched.enter_context(without_noise())
        patched.callback(brake.released.set)
        token = asyncio.run(asyncio.wait_for(live_through(folder, brake), 300))
    (folder / "token.txt").write_text(f"{token}\n")
    contents = json.dumps(contents_of(folder), indent=1, ensure_ascii=False)
    (folder / "contents.json").write_text(f"{contents}\n", "utf-8")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as draft:
        make(Path(draft))
        following = FOLDER / str(1 + len(list(FOLDER.glob("*.zip"))))
        print(shutil.make_archive(str(following), "zip", draft))
