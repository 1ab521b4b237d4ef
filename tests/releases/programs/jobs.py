"""Running agents, and the same jobs on them and on local data."""

import asyncio
import json
import threading
from contextlib import suppress
from functools import partial
from pathlib import Path

import splitfit
from releases.programs import sites
from releases.programs.shell import command
from releases.programs.stored import plain

ROWS, PARTIES, SPARSE = (
    ("north.csv", "south.csv"),
    ("bank.csv", "clinic.csv"),
    ("left.svm", "right.svm"),
)
POLICIES = {"bank.csv": {"allow_revealing_target": True}} | {
    file: {"allow_sharing_updates": True} for file in SPARSE
}

SMALL = "--features age,dose,ward"
ILL = "--target ill --loss logistic"
COMMANDS = {
    "plain": (ROWS, f"fit {ILL} {SMALL}"),
    "spellings": (ROWS, f"fit {ILL} --features age,code,grade,smoker --categorical code,grade"),
    "no intercept": (ROWS, f"fit --target cost {SMALL} --no-intercept"),
    "filled gaps": (ROWS, f"fit {ILL} {SMALL} --missing mean --l1 0.01"),
    "multinomial": (ROWS, f"fit --target stage --loss multinomial {SMALL} --l2 0.01"),
    "weights and offset": (
        ROWS,
        f"fit --target visits --loss poisson {SMALL} --weights weight --offset exposure --sandwich",
    ),
    "weighted classes": (ROWS, f"fit --target came --loss probit {SMALL} --weights weight"),
    "hinge": (ROWS, f"fit --target ill --loss hinge {SMALL} --l2 0.1"),
    "limits": (ROWS, f"fit --target cost {SMALL} --lower dose=-0.1 --metric diagonal --l2 0.1"),
    "cv": (ROWS, f"fit {ILL} {SMALL} --cv 3 --steps 4"),
    "async": (ROWS, f"fit --target cost {SMALL} --l2 0.1 --method async"),
    "libsvm": (SPARSE, "fit --loss logistic --l1 0.02"),
    "dso": (SPARSE, "fit --loss logistic --l2 0.5 --method dso"),
    "column split": (PARTIES, f"fit {ILL} --split columns --id person --categorical code --l2 0.1"),
    "describe": (ROWS, "describe --features age,dose,ward,ill"),
    "covariance": (ROWS, "covariance --features age,dose,cost,visits --l1 0.1"),
}
INSTALLED = ["consensus", "exchange", "network"]

_agents = []


def site_of(file):
    return Path(file).stem


def serve(data, state, file, token=None, policy=None):
    """Starts an agent, which runs in a thread until `stop_agents`."""
    from splitfit.exchange import Seat

    site, install = site_of(state).split("-")[0], None
    if site in sites.WANTS:
        install = {
            "problem": sites.WANTS[site],
            "market": Seat(sites.WANTS[site], lambda allocation, prices: None),
            "model": partial(sites.task, site),
        }
    policy = policy or POLICIES.get(file)
    agent = splitfit.serve(state, Path(data, file), token=token, install=install, policy=policy)
    stopping = threading.Event()
    thread = threading.Thread(target=asyncio.run, args=[_until(stopping, agent)], daemon=True)
    thread.start()
    _agents.append((stopping, thread))


async def _until(stopping, agent):
    task = asyncio.create_task(agent)
    await asyncio.to_thread(stopping.wait)
    task.cancel()
    with suppress(asyncio.CancelledError):
        await task


def stop_agents():
    for stopping, _ in _agents:
        stopping.set()
    while _agents:
        _agents.pop()[1].join()


def _where(data, files, analyst, agents):
    if analyst is None:
        return [Path(data, file) for file in files]
    return ["--state", analyst, "--deadline", "120", "--sites", ",".join(agents)]


def run_command(name, data, out, analyst=None, agents=()):
    """The result's file, with a model's predictions for the first site's rows."""
    files, line = COMMANDS[name]
    command(*line.split(), *_where(data, files, analyst, agents), "--out", out)
    result = json.loads(Path(out).read_bytes())
    if line.startswith("fit"):
        rows = Path(data, "south.csv" if files == PARTIES else files[0])
        result["predictions"] = splitfit.Model.load(out).predict(rows).tolist()
    return result


def _run_installed(name, where, **remote):
    from splitfit import consensus, exchange, network

    if name == "consensus":
        return consensus.solve(where or sites.WANTS, l1=0.1, **remote).z
    if name == "exchange":
        return exchange.clear(where or sites.WANTS, **remote).prices
    tasks = {site: partial(sites.task, site) for site in sites.WANTS}
    return network.train(where or tasks, rounds=3, local_steps=2, **remote).tensors


def run_installed(name, analyst=None, agents=()):
    if analyst is None:
        return plain(_run_installed(name, None))
    with splitfit.connect(analyst) as connection:
        return plain(_run_installed(name, connection, agents=agents, deadline=120))


def train_from_python(analyst, agents, options):
    from splitfit import network

    with splitfit.connect(analyst) as connection:
        return plain(network.train(connection, agents=agents, deadline=120, **options).tensors)


def fit_from_python(analyst, agents, options):
    with splitfit.connect(analyst) as connection:
        return plain(splitfit.fit(connection, agents=agents, deadline=120, **options))
