"""The trained network, with what its analyst should know of it."""

from collections.abc import Iterator

import numpy as np

from splitfit_coordinator.methods.network import first_weights
from splitfit_coordinator.methods.network.state import TrainerState
from splitfit_core.arrays import Arrays
from splitfit_core.columns.coding import quoted
from splitfit_core.columns.tensors import MOVING, split
from splitfit_core.results.network import HeldOut, NetworkReport, NetworkResult

# A reply then holds no gradient under 1e-5.
_LEAST_REACH = 1e-6


def result(trainer: TrainerState, model: Arrays, held_out: HeldOut | None) -> NetworkResult:
    report = NetworkReport(
        rounds=trainer.trained,
        rows=int(trainer.rows),
        sites=len(trainer.sites),
        site_names=trainer.sites,
        clipped_moves=trainer.scales.clipped if trainer.scales else 0,
        warnings=tuple(_warnings(trainer)),
    )
    tensors = _state_dict(trainer, model)
    return NetworkResult(
        options=trainer.spec,
        fit=report,
        held_out=held_out,
        tensors=tensors,
        left_out=first_weights.left_out(trainer),
    )


def _state_dict(trainer: TrainerState, model: Arrays) -> Arrays:
    runs = [each for role in MOVING for each in split(trainer.tensors, role, model[role])]
    if trainer.terms.send_frozen:
        for tensor, pieces in split(trainer.tensors, "frozen", trainer.frozen):
            runs.append((tensor, np.frombuffer(pieces, tensor.dtype, tensor.size)))
    return {
        name: run.astype(tensor.dtype, copy=False).reshape(tensor.shape)
        for tensor, run in runs
        for name in (tensor.name, *tensor.aliases)
    }


def _warnings(trainer: TrainerState) -> Iterator[str]:
    matrices = any(each.role == "parameters" and len(each.shape) > 1 for each in trainer.tensors)
    if (trainer.spec.l1 or trainer.spec.l2) and not matrices:
        yield (
            "l1 and l2 did nothing: they act on parameters of two or more dimensions, and "
            "the model trains none."
        )
    if trainer.aggregator.optimizer is not None and trainer.terms.reach < _LEAST_REACH:
        yield (
            "The sites' moves were so small that their replies rounded much of them away. Raise "
            f"the learning rate to {_LEAST_REACH / trainer.terms.local_steps:.0e} or more."
        )
    if trainer.joining:
        yield (
            f"At {quoted(trainer.joining)}, batches were joined so that each step has as many "
            'rows as the rule "min_rows" of the site\'s policy asks for.'
        )
    if trainer.withholding:
        yield (
            f"Nothing was scored, as fewer rows are held out at {quoted(trainer.withholding)} "
            'than the rule "min_rows" of the site\'s policy asks for.'
        )
    elif trainer.without_held_out not in ((), trainer.sites):
        yield f"Nothing was scored, as no rows are held out at {quoted(trainer.without_held_out)}."
    if trainer.scales:
        yield from trainer.scales.warnings()
    if trainer.best is not None and not trainer.best.trained:
        yield "No scoring beat that of the first weights, so those are the result."
    yield from first_weights.warnings(trainer)
    yield from trainer.warnings
