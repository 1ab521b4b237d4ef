"""The rows that DP-SGD draws from. One that was listed twice would move a sum by two clips."""

import logging
from bisect import bisect_right
from contextlib import suppress
from operator import index as whole_number
from typing import Any

from torch.utils.data import ConcatDataset, DataLoader, Dataset, Subset, SubsetRandomSampler

log = logging.getLogger(__name__)


def each_once(loader: DataLoader[Any]) -> Subset[Any]:
    """Of a loader whose sampler gives every row that it lists the same chance."""
    sampler: Any = loader.sampler
    chosen = isinstance(sampler, SubsetRandomSampler)
    listed = sampler.indices if chosen else range(len(sampler.data_source))
    if chosen or isinstance(loader.dataset, Subset | ConcatDataset):
        distinct = list({_origin(loader.dataset, index): index for index in listed}.values())
        # Only in the log, since which rows are repeated may depend on their values.
        if len(distinct) < len(listed):
            log.warning("with epsilon, a row that is listed several times counts once")
        listed = distinct
    return Subset(loader.dataset, listed)


def _origin(dataset: Dataset[Any], index: Any) -> tuple[int, object]:
    """The innermost data set, and the row's place in it."""
    # An index that leads nowhere fails when it is drawn, and no refusal tells of it.
    with suppress(LookupError, TypeError):
        index = whole_number(index)
        if index < 0:
            index += len(dataset)  # type: ignore[arg-type]
        if isinstance(dataset, Subset):
            return _origin(dataset.dataset, dataset.indices[index])
        if isinstance(dataset, ConcatDataset):
            part = bisect_right(ends := dataset.cumulative_sizes, index)
            return _origin(dataset.datasets[part], index - (ends[part - 1] if part else 0))
    return id(dataset), index if isinstance(index, int) else repr(index)
