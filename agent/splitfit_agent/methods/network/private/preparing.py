"""A private job's learner. Neither its first weights nor a refusal may depend on the rows."""

import threading
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch.nn.modules.module import register_module_parameter_registration_hook
from torch.utils.data import DataLoader

from splitfit_agent.methods.network import checks
from splitfit_agent.methods.network.learner import Learner
from splitfit_agent.methods.network.private import suitability
from splitfit_agent.methods.network.private.rows import each_once
from splitfit_agent.setup.workspace import Workspace
from splitfit_core.columns.tensors import stamp
from splitfit_core.errors import InputError
from splitfit_core.job.rounds import Query
from splitfit_core.job.spec import FitSpec
from splitfit_core.libraries import require


def checked_learner(factory: object, spec: FitSpec, device: torch.device) -> Learner:
    """No limit on rows applies, since a refusal would tell of it."""
    terms = spec.training
    assert terms is not None
    if terms.privacy_unit == "row":
        require("a network with epsilon for a row", "opacus")
    learner = Learner(_rewinding(factory) if callable(factory) else factory, spec, device, least=1)
    if found := [*checks.problems(learner, spec), *suitability.problems(learner, terms)]:
        raise checks.as_one([*map(InputError, found)])
    if terms.privacy_unit == "row":
        given = learner.task.train
        rows = each_once(given)
        loader = DataLoader(rows, given.batch_size, collate_fn=given.collate_fn)
        learner.task, learner.rows = replace(learner.task, train=loader), len(rows)
    return learner


def learner_for(workspace: Workspace, query: Query) -> Learner:
    if "learner" not in workspace.cache:
        device = workspace.device.torch
        workspace.cache["learner"] = checked_learner(workspace.installed, workspace.spec, device)
    learner: Learner = workspace.cache["learner"]
    if not np.array_equal(query.arrays["model"], stamp(learner.tensors.specs)):
        raise InputError(
            "its model differs from the job's in a tensor's name, shape, type or frozen values."
        )
    return learner


def _rewinding(factory: Callable[[], object]) -> Callable[[], object]:
    """Rows that are shuffled before the model is made would leave their count in its weights."""

    def rewound() -> object:
        waiting = {threading.get_ident()}

        def at_the_first_parameter(*_: object) -> None:
            if threading.get_ident() in waiting:
                waiting.clear()
                # The job's seed, unless the factory has set its own.
                torch.default_generator.manual_seed(torch.initial_seed())

        with register_module_parameter_registration_hook(at_the_first_parameter):
            return factory()

    return rewound
