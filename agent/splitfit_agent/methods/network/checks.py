"""All that is wrong with a task, found before it trains.

A trial step reads rows. What it finds names layers and tensors, and only the site's own log has the
text of an error, which may quote a row.
"""

import logging
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import SequentialSampler

from splitfit_agent.methods.network import calling, normalisation
from splitfit_agent.methods.network.learner import Learner
from splitfit_agent.methods.network.seeding import seeded
from splitfit_agent.policy import PolicyError
from splitfit_core.columns.coding import quoted
from splitfit_core.errors import InputError
from splitfit_core.job.spec import FitSpec

# Only the first of these goes through the model.
_MOST_BATCHES = 10

log = logging.getLogger(__name__)


def check(learner: Learner, spec: FitSpec) -> tuple[str, ...]:
    """Raises one error with every problem, or gives warnings. It leaves the model changed."""
    assert spec.training is not None
    found, trial = [*map(InputError, problems(learner, spec))], _Trial(learner, spec)
    if learner.rows:
        with seeded(learner.device, 0):
            trial.run()
        _note_order(learner, spec.training.local_steps)
    found = [*found, *trial.problems]
    learner.model.train()
    warnings = (*normalisation.warnings(learner.model, trial.changed), *trial.warnings)
    if found:
        raise as_one(found, warnings)
    return warnings


def problems(learner: Learner, spec: FitSpec) -> list[str]:
    """Those that are found without reading a row, as a private job needs."""
    return [*learner.problems]


def as_one(found: Sequence[InputError], warnings: tuple[str, ...] = ()) -> InputError:
    def listed(texts: list[str]) -> str:
        first, *rest = dict.fromkeys(texts)
        numbered = (f"Problem {number}: {text}" for number, text in enumerate(rest, 2))
        return " ".join([first, *numbered, *(f"Warning: {each}" for each in warnings)])

    shareable = listed([each.shareable for each in found])
    return InputError(listed([str(each) for each in found]), shareable=shareable)


class _Trial:
    """A step on the first batch, and a score of the first held-out one."""

    def __init__(self, learner: Learner, spec: FitSpec) -> None:
        assert spec.training is not None
        self._learner, self._terms = learner, spec.training
        self.problems: list[InputError] = []
        self.warnings: list[str] = []
        self.changed: list[str] = []
        """The floating-point buffers that a step changes."""

    def run(self) -> None:
        learner, batches, classes = self._learner, list[Any](), None
        with self._trying("its DataLoader"):
            for batch in islice(learner.epoch(), min(self._terms.local_steps, _MOST_BATCHES)):
                batches.append([None, calling.target_of(batch)] if batches else batch)
        if batches:
            with self._trying("its model"):
                classes = self._step(batches[0])
        with self._trying("its DataLoader"):
            if classes:
                for _, target in batches[1:]:
                    calling.check_range(target, classes)
        with self._trying("its optimizer, which is given no closure,"):
            if learner.task.optimizer and (parameters := learner.tensors.trainable()):
                for each in parameters:
                    each.grad = torch.zeros_like(each)
                learner.task.optimizer(parameters, self._terms.learning_rate).step()
        if learner.holds_out_enough():
            with self._trying("scoring its held-out rows"):
                self._score(classes)

    def _score(self, classes: int | None) -> None:
        # Through a faulty model or loss, that fault would be listed twice.
        if not self.problems:
            self._learner.score(batches=1)
        elif classes:
            calling.check_range(calling.target_of(next(self._learner.held_out())), classes)

    def _step(self, batch: Any) -> int | None:
        """Gives the number of classes, if the loss is known to need targets below it."""
        learner, task = self._learner, self._learner.task
        before = {name: each.clone() for name, each in learner.tensors.of("statistics").items()}
        learner.model.train()
        output = learner.output_on(batch)
        after = learner.tensors.of("statistics")
        self.changed = [name for name, was in before.items() if not was.equal(after[name])]
        with self._trying("its model"):
            learner.tensors.check_frozen(rehash=True)
        scores = calling.class_scores(output, calling.target_of(batch))
        with self._trying("its loss"):
            try:
                loss = learner.checked_loss(output, batch)
            except calling.TargetError as error:
                if scores is None or isinstance(batch, dict):
                    raise
                # With a class that exists, whatever else is wrong can show.
                self.problems.append(error)
                loss = calling.loss_of(task, output, [None, torch.zeros_like(batch[-1])])
            self._backward(loss)
        return None if task.loss or scores is None else scores.shape[1]

    def _backward(self, loss: object) -> None:
        trainable = self._learner.tensors.of("parameters")
        if not isinstance(loss, Tensor):
            raise InputError("its loss is not a tensor; return the batch's mean, without .item().")
        if loss.ndim:
            self.problems.append(InputError("its loss is not a scalar; return the batch's mean."))
        if not trainable:
            return
        if not loss.requires_grad:
            raise InputError(
                "its loss has no gradient; look for detach(), argmax() or no_grad() in the model "
                "and the loss."
            )
        with self._trying("the backward pass"):
            torch.autograd.backward(loss.mean())
            if unused := [name for name, each in trainable.items() if each.grad is None]:
                self._note_unused(unused)
        # With `start` these are not the weights that will train.
        if not self._terms.start and not loss.isfinite().all():
            raise InputError("its loss is not finite at the first weights; check its rows for NaN.")

    def _note_unused(self, names: list[str]) -> None:
        warning = (
            f"In a trial step no gradient reached {quoted(names)}. Use them in the model's "
            "output, or freeze them with requires_grad_(False)."
        )
        # A head for one kind of row would tell, outside any sum, whether this site has that kind.
        if self._learner.least > 1:
            log.warning("%s", warning)
        else:
            self.warnings.append(warning)

    @contextmanager
    def _trying(self, what: str) -> Iterator[None]:
        try:
            yield
        except PolicyError:
            raise
        except InputError as error:
            self.problems.append(error)
        except Exception as error:  # The owner's code may raise anything.
            failed = f"{what} fails{self._place(error)} with {type(error).__name__}"
            remedy = "make one step work in plain torch first"
            cause = str(error).strip().partition("\n")[0].rstrip(".")
            log.debug("%s", failed, exc_info=error)
            shareable = f"{failed} (the site's log has its text); {remedy}."
            self.problems.append(InputError(f"{failed} ({cause}); {remedy}.", shareable=shareable))

    def _place(self, error: Exception) -> str:
        names = {id(layer): name for name, layer in self._learner.model.named_modules() if name}
        owners = [id(at.f_locals.get("self")) for at, _ in traceback.walk_tb(error.__traceback__)]
        inside = [names[owner] for owner in owners if owner in names]
        return f" in layer {quoted(inside[-1:])}" if inside else ""


def _note_order(learner: Learner, steps: int) -> None:
    """Only in the log, as an analyst could find the site's count of rows by trying `steps`."""
    loader = learner.task.train
    in_order = isinstance(loader.sampler, SequentialSampler) and loader.batch_size is not None
    if in_order and len(loader) > steps:
        log.warning(
            "every round starts the DataLoader afresh, so only its first %d batches are trained "
            "on; set shuffle=True",
            steps,
        )
