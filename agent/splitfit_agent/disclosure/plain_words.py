"""What a policy lets out, for a site's owner. It is read off the tables that the site goes by."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from importlib.resources import files
from typing import Any

from splitfit_agent.disclosure.classes import (
    DESCRIPTION,
    REFUSALS,
    SETTINGS,
    SHAPES,
    Disclosure,
    SiteStep,
)
from splitfit_agent.policy import Policy
from splitfit_core.columns.coding import quoted
from splitfit_core.job.methods import METHODS

Sentence = Callable[[Any], str]
"""From the value of a key."""


def for_patients() -> str:
    """A strict policy, as commented TOML."""
    return files(__package__).joinpath("patients.toml").read_text("utf-8")


def _either(if_set: str, otherwise: str) -> Sentence:
    def sentence(value: Any) -> str:
        if isinstance(value, frozenset | dict):
            return if_set.format(quoted(sorted(value), most=20) or "none")
        return if_set.format(value) if value else otherwise

    return sentence


def _above_one(limit: str, otherwise: str) -> Sentence:
    return lambda value: limit.format(value) if value > 1 else otherwise


KEYS: dict[str, Sentence] = {
    "columns": _either("Jobs see only these columns: {}.", "Jobs may use every column."),
    "methods": _either("Jobs may use only these methods: {}.", "No method is barred by name."),
    "models": _either("Jobs may train only: {}.", "Jobs may train any network that is installed."),
    "analysts": _either("Only these may ask: {}.", "Any analyst of the coordinator's may ask."),
    "min_rows": _above_one(
        "It takes part only with {} rows or more, and as many in each fold or training round.",
        "It takes part even with a single row.",
    ),
    "min_rows_per_parameter": _either(
        "It needs {:g} rows for each parameter of a model.",
        "A model may have more parameters than this site has rows.",
    ),
    "min_level_rows": _above_one(
        "A level, class or column is withheld if it sets fewer than {} rows apart. That counts a "
        "job's rows as a whole, so a fold of --cv can hold fewer.",
        "A level, class or column may set one row apart, and so show that row.",
    ),
    "max_levels": _either(
        "It names no level of a column that has over {}, or that looks like IDs.",
        "It names levels however many there are, IDs too.",
    ),
    "categories": lambda names: (
        f"These are never taken for IDs: {quoted(sorted(names))}." * bool(names)
    ),
    "min_sites": _above_one("A sum is over {} sites or more.", "It may be alone in a sum."),
    "allow_locally_rare": _either(
        "Rows are counted over all of a job's sites, so a sum may hold a cell that is rare here.",
        "Rows are counted here alone, whatever the other sites have.",
    ),
    "allow_rare_sparse_columns": _either(
        "For a sparse (LIBSVM) file the rule on columns is off: a column that only one row has "
        "shows that row's value and label.",
        "The rule on columns holds for a sparse (LIBSVM) file too.",
    ),
    "allow_curvature": _either("Exact Hessians may be summed.", "No exact Hessian is summed."),
    "allow_filters": _either(
        "--where and --by may choose rows. Within min_level_rows they may not keep or remove just "
        "a few, nor differ by a few from an earlier job. A longer chain of jobs can still do so.",
        "--where and --by are refused.",
    ),
    "allow_formulas": _either(
        "--formula may compute columns. Unless min_level_rows is 1, no row may have a leverage "
        "above 0.9, and the rows that a term leaves out count as a filter's.",
        "--formula is refused.",
    ),
    "allow_site_effects": _either(
        "--site-effects and --random-intercept may show this site's own mean of the target, and "
        "its sum of each column.",
        "--site-effects is refused, as is a random intercept with under 10 groups at this site.",
    ),
    "allow_computed_times": _either(
        "Surv() may compute any time, so two jobs can differ by one person's row.",
        "The time in Surv() is a column in some unit, or the log1p or square root of that.",
    ),
    "allow_unmasked": _either(
        "A job may ask for replies with no mask, and the coordinator then reads this site's own.",
        "Every reply is masked, so the coordinator reads only the sum.",
    ),
    "allow_shrinking": _either(
        "A job may leave sites out of some sums, whose difference can be this site's own.",
        "No job goes on without a lost site, or samples sites.",
    ),
    "allow_leave_one_out": _either(
        "--cv sites may show this site's own sums.", "--cv sites is refused."
    ),
    "allow_score_histograms": _either(
        "--cv may report an AUC, and evaluate an exact one.",
        "--cv reports no AUC, and evaluate only an approximate one.",
    ),
    "allow_sharing_updates": _either(
        "--method dso may show this site's updates to the next site.", "--method dso is refused."
    ),
    "allow_revealing_target": _either(
        "It may hold a column split's target. The other parties can infer that for each person, "
        "and the columns that it brings too, unless allow_revealing_columns is written as false.",
        "It holds the target of no column split.",
    ),
    "allow_revealing_columns": _either(
        "It may join a column split, in which others can infer its columns for each person.",
        "It brings no column to a column split whose target is elsewhere.",
    ),
    "sites": _either(
        "Every job has just these sites: {}.",
        "A job may have any sites, so one job less another can give this site's own sums.",
    ),
    "peers": _either(
        "It shares a sum only with these, known by their keys: {}.",
        "It takes the coordinator's word for who the other sites are.",
    ),
    "keepers": _either(
        "As a fleet's device, it seals its masks only to these, known by their keys: {}.",
        "As a fleet's device, it takes the coordinator's word for who the keepers are.",
    ),
    "budget": _either(
        "Every job needs --epsilon, and all together may spend epsilon {0.epsilon:g} at delta "
        "{0.delta:g}, trusting a share of at most {0.honest:g} of the sites to add their noise.",
        "Jobs need no --epsilon, so two jobs that differ by one person can give that person away.",
    ),
    "max_epsilon": _either(
        "With no budget, private jobs may spend epsilon {:g} in all. They skip the limits on rows.",
        "With no budget, private jobs may spend any epsilon. They skip the limits on rows.",
    ),
    "max_honest": "With no budget, it trusts at most {:g} of the sites to add their noise.".format,
    "require_approval": _either(
        "Every job waits until the owner approves it, and no fleet's job is answered.",
        "A job that these rules allow runs at once, and nobody is asked.",
    ),
}


def in_plain_words(
    policy: Policy, steps: Mapping[str, Iterable[SiteStep]], *, table: bool, installs: bool
) -> dict[str, list[str]]:
    """Lines under headings, for a site with a `table`, `installs` or both. `steps` is by method."""
    if not table and not installs:
        return _of_a_keeper(policy)
    methods = [name for name in _allowed(policy) if (installs if _is_installed(name) else table)]
    taken = [step for name in methods for step in steps[name]]
    fields = [each for step in taken for each in (*step.fields.values(), *step.inputs.values())]
    envelopes = [step.envelopes for step in taken if step.envelopes]
    described = _described(methods)

    def allowed(classes: Iterable[Disclosure]) -> list[str]:
        return [each.what for each in dict.fromkeys(classes) if each.allowed_by(policy)]

    barred = (each for each in dict.fromkeys(fields) if not each.allowed_by(policy))
    sums = "in sums, masked or not" if policy.allow_unmasked else "only in masked sums over sites"
    idle = () if any(METHODS[name].runs_a_model for name in _allowed(policy)) else ("models",)
    sections = {
        "It answers these methods": [", ".join(methods) or "none"],
        "The coordinator reads, of this site by itself": allowed(described),
        f"The coordinator reads, {sums}": allowed(fields),
        "Other sites read": [
            *["those sums, or what follows from them"] * bool(fields),
            *allowed(envelopes),
        ],
        "It keeps back": [each.what for each in barred],
        "Its rules": [
            f"{key}: {said}"
            for key in policy.__struct_fields__
            if key not in idle and (said := KEYS.get(key, str)(getattr(policy, key)))
        ],
    }
    return {heading: lines for heading, lines in sections.items() if lines}


def _of_a_keeper(policy: Policy) -> dict[str, list[str]]:
    methods = [name for name in _allowed(policy) if METHODS[name].on_fleets and policy.takes_fleets]
    rules = [f"{key}: {KEYS[key](getattr(policy, key))}" for key in ("columns", "analysts")]
    rules.append(f"min_sites: It opens only sums of {policy.fewest_devices} devices or more.")
    if policy.keepers is not None:
        rules.append(f"keepers: A job's keepers must be among {quoted(sorted(policy.keepers))}.")
    return {
        "It opens fleets' sums for these methods": [", ".join(methods) or "none"],
        "The coordinator reads": ["one sum of masks for each sweep, and whose seals are not valid"],
        "Its rules": rules,
    }


def _allowed(policy: Policy) -> Iterator[str]:
    for name, method in METHODS.items():
        needs = [getattr(policy, rule) for rule, _ in method.rules]
        needs.append(policy.methods is None or name in policy.methods)
        needs.append(policy.budget is None or method.private)
        if method.splits_columns:
            needs.append(policy.allow_revealing_target or policy.allow_revealing_columns)
        if "fleet" in method.needs.options:
            needs.append(policy.takes_fleets)
        if all(needs):
            yield name


def _described(methods: list[str]) -> Iterator[Disclosure]:
    for each in DESCRIPTION.values():
        for name in methods:
            if _is_installed(name):
                told = each is SHAPES
            else:
                told = each is not SHAPES and not METHODS[name].private
            if told or each is SETTINGS:
                yield each
    if methods:
        yield REFUSALS


def _is_installed(method: str) -> bool:
    return "installed" in METHODS[method].needs.options
