"""splitfit train"""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from splitfit.cli.flags import placement
from splitfit.cli.flags.declared import Flag, Keywords
from splitfit.cli.flags.values import typed_flags
from splitfit.inputs import training
from splitfit_core.errors import InputError

_OPTIONS = training.OPTIONS | {
    # Python's default is that of the first release, whose programs load a whole state_dict.
    "send_frozen": replace(training.OPTIONS["send_frozen"], default=False),
    "coverage": replace(
        training.OPTIONS["coverage"],
        help="With --fleet, the share of a round's devices that must answer.",
    ),
}

# An option that is in none of these is listed with those that say where the job runs.
_SECTIONS = {
    "At the sites": "local_steps learning_rate fedavg rho l1 l2 seed",
    "At the coordinator": "coordinator_optimizer coordinator_rate schedule",
    "Scores and weights": "score_every patience start send_frozen",
    "Differential privacy": "epsilon delta clip privacy_unit honest batch_share",
}
_SECTION_OF = {name: heading for heading, names in _SECTIONS.items() for name in names.split()}
_FLAGS = tuple(Flag(each, section=_SECTION_OF.get(name, "")) for name, each in _OPTIONS.items())

TensorBoard = Annotated[
    Path | None, Option(metavar="DIR", help="Log a network's curves there, for TensorBoard.")
]


def train(
    context: Context,
    *,
    name: Annotated[
        str, Argument(metavar="NAME", help="The name that the agents gave to --install.")
    ],
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Where to write the weights, as safetensors.")
    ] = None,
    tensorboard: TensorBoard = None,
    options: Annotated[Keywords, _FLAGS],
    on_agents: placement.OnAgents,
    grace: placement.Grace = placement.DEFAULT_GRACE,
) -> None:
    """Train a network that the enrolled agents, or a fleet's devices, have installed.

    Each site supplies the model and its own rows, from a function that returns a
    splitfit.network.Task. You choose how to train it, and get the weights.

    \b
    At each site:  splitfit agent --install digits=my_module:make_task
    Here:          splitfit train digits --rounds 200 --out digits.safetensors
    """
    from splitfit.cli.running import remote_fit

    placement.refuse_idle_on_agents(context)
    typed = typed_flags(context)
    if {"fleet", "send_frozen"} <= typed:
        raise InputError("--send-frozen cannot go with --fleet, whose devices send only digests.")
    # Here the error names the flag, and not Python's keyword.
    for key, value in options.items():
        _OPTIONS[key].check(value)
    start = training.read_start(options["start"])
    spec = training.spec_of(name, options, start)
    remote_fit.run(spec, on_agents, out, grace, tensorboard, start)
