"""The one model that all sites must have."""

from collections.abc import Iterator, Mapping

from splitfit_core.columns import batch_norm
from splitfit_core.columns.coding import Description, quoted
from splitfit_core.columns.tensors import TensorSpec
from splitfit_core.errors import InputError
from splitfit_core.text import printable

_ROLES = {
    "parameters": "trainable",
    "statistics": "a buffer",
    "integers": "a buffer",
    "frozen": "frozen",
}

# Sites with different models altogether differ in hundreds of tensors.
_MOST_TOLD = 12

_LONGEST_WARNING = 4000

_MOST_WARNINGS = 8


def agree(descriptions: Mapping[str, Description]) -> tuple[TensorSpec, ...]:
    """Sites list their tensors by name, so the order in which a model makes them is free."""
    models = {site: {t.name: t for t in each.tensors} for site, each in descriptions.items()}
    differences: dict[str, str] = {}
    for name in sorted({name for model in models.values() for name in model}):
        sites_with: dict[TensorSpec | None, list[str]] = {}
        for site in sorted(models):
            sites_with.setdefault(models[site].get(name), []).append(site)
        if len(sites_with) > 1:
            kinds = sorted(sites_with, key=lambda kind: len(sites_with[kind]))[:4]
            found = "; ".join(f"{_told(kind)} at {quoted(sites_with[kind])}" for kind in kinds)
            differences[name] = f"Tensor {quoted([name])} is {found}."
    if differences:
        told, rest = list(differences.values())[:_MOST_TOLD], list(differences)[_MOST_TOLD:]
        if rest:
            told.append(f"They also differ in {quoted(rest, 40)}.")
        raise InputError(
            f"the sites' models differ. {' '.join(told)} Give every site the same factory, and "
            "the same pretrained weights."
        )
    return next(iter(descriptions.values())).tensors


def warnings(descriptions: Mapping[str, Description]) -> Iterator[str]:
    """Each once, with its sites unless they are all."""
    sites_with: dict[str, list[str]] = {}
    for site, each in sorted(descriptions.items()):
        for text in each.warnings[:_MOST_WARNINGS]:
            sites_with.setdefault(printable(text[:_LONGEST_WARNING]), []).append(site)
    checked = [each for each in descriptions.values() if each.revision >= 1]
    for text, sites in sites_with.items():
        yield text if len(sites) >= len(checked) else f"At {quoted(sites)}: {text}"
    if not checked:
        yield from _by_names(next(iter(descriptions.values())).tensors)


def _by_names(tensors: tuple[TensorSpec, ...]) -> Iterator[str]:
    """Agents of the first release say nothing of their layers."""
    replacements = {
        each.name.rpartition(".")[0]: batch_norm.group_norm_for(each.size, flat=True)
        for each in tensors
        if each.name.rpartition(".")[2] == "running_mean"
    }
    if replacements:
        yield batch_norm.warning(replacements)


def _told(tensor: TensorSpec | None) -> str:
    if tensor is None:
        return "missing"
    values = f" with values {tensor.fingerprint[:8]}" if tensor.fingerprint else ""
    tie = f", tied to {quoted(tensor.aliases)}" if tensor.aliases else ""
    return f"{tensor.dtype}{list(tensor.shape)} ({_ROLES[tensor.role]}{values}{tie})"
