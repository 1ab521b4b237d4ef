"""The classes of what a site sends. A policy allows by class, and what has none stays."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from splitfit_agent.policy import Policy, PolicyError
from splitfit_core.columns.coding import Description
from splitfit_core.errors import SplitfitError
from splitfit_core.job.rounds import Query


@dataclass(frozen=True)
class Disclosure:
    what: str
    """In plain words, for the site's owner."""
    rule: str = ""
    """The key of the policy that allows it. Without one, any method that is allowed sends it."""
    reason: str = ""
    """For the refusal. Without one the step itself applies the rule, as only it knows when."""

    def allowed_by(self, policy: Policy) -> bool:
        return not self.rule or bool(getattr(policy, self.rule))

    def check(self, policy: Policy) -> None:
        if self.reason and not self.allowed_by(policy):
            raise PolicyError.of(self.rule, self.reason)


# In a description or a refusal, which the coordinator reads.
NAMES = Disclosure("the names of its columns, and which hold text or shares")
LEVELS = Disclosure("the levels and classes that it may name")
SHAPES = Disclosure(
    "the names and sizes of the variables of what is installed here, and warnings of its layers"
)
SETTINGS = Disclosure("its revision of the protocol, and what its policy withholds")
REFUSALS = Disclosure("why it refuses a job, which may name a column but no cell")

# In a sum.
COUNTS = Disclosure("counts of rows")
ENOUGH = Disclosure("which spans of time hold enough rows, and no count of them")
RISK_SETS = Disclosure("for each step of time, the total risk of the rows that are at risk")
MOMENTS = Disclosure("each column's sum and spread")
RANKS = Disclosure("how many rows lie below values that the coordinator chooses, for quantiles")
LOSSES = Disclosure("losses, errors and other measures of progress")
GRADIENTS = Disclosure("gradients, which hold each column's products with the target")
UPDATES = Disclosure("its update of the model")
WEIGHTS = Disclosure(
    "its update of a network, which can give away whole rows, whatever min_rows is"
)
CURVATURE = Disclosure(
    "curvature, which holds the products of every two columns",
    "allow_curvature",
    "use --metric scalar, or leave it out",
)
SCORE_HISTOGRAMS = Disclosure(
    "histograms of held-out scores, which can give away single rows", "allow_score_histograms"
)
NOISY_SUMS = Disclosure("sums with the noise of differential privacy")
FIRST_WEIGHTS = Disclosure("a network's weights as they are installed, with no noise")
ACCOUNTS = Disclosure("how much noise a job's options call for")
OFFERS = Disclosure("what its trader would buy or sell, to which no limit on rows applies")

# In an envelope, which another site reads.
SECRETS = Disclosure("random keys")
HASHED_IDS = Disclosure("which of its IDs the other party has too, and how many it has")
OWN_UPDATES = Disclosure(
    "its own update of each coefficient", "allow_sharing_updates", "the next site would see them"
)
PREDICTIONS = Disclosure(
    "a prediction for each person, which can give away its columns", "allow_revealing_columns"
)
RESIDUALS = Disclosure(
    "a residual for each person, which gives away the target",
    "allow_revealing_target",
    "the other parties could infer the target",
)


def classed(disclosure: Disclosure, *names: str) -> dict[str, Disclosure]:
    return dict.fromkeys(names, disclosure)


DESCRIPTION = {
    **classed(NAMES, "features", "unnamed", "numbered", "has_target", "dropped"),
    **classed(NAMES, "categorical", "id_matching", "shares"),
    **classed(LEVELS, "classes"),
    **classed(SHAPES, "size", "tensors", "held_out", "warnings"),
    **classed(SETTINGS, "withholds", "withholds_scores", "curvature", "revision"),
    **classed(SETTINGS, "joins_batches"),
    **classed(SETTINGS, "min_level_rows", "rare_columns", "max_honest"),
}


def check_description(description: Description, policy: Policy) -> None:
    blank = Description(())
    for name in description.__struct_fields__:
        if getattr(description, name) != getattr(blank, name):
            _class_of(name, DESCRIPTION, "a description").check(policy)


@dataclass(frozen=True)
class SiteStep:
    """Where a `Step` is, and all that it may send."""

    place: str
    fields: Mapping[str, Disclosure] = field(default_factory=dict)
    envelopes: Disclosure | None = None
    inputs: Mapping[str, Disclosure] = field(default_factory=dict)
    """Arrays of a request that put something of another class into the same fields."""
    chains: bool = False
    """Fields and arrays may have the prefix of one of a path's chains."""

    def after(self, check: "SiteStep") -> "SiteStep":
        """With the fields of a check that is made in the same round."""
        return replace(self, fields={**check.fields, **self.fields})

    def check_query(self, query: Query, policy: Policy) -> None:
        for each in query.reply.fields:
            _class_of(self._bare(each.name), self.fields, f'the step "{query.step}"').check(policy)
        for name in self.inputs.keys() & map(self._bare, query.arrays):
            self.inputs[name].check(policy)

    def check_envelopes(self, policy: Policy) -> None:
        if self.envelopes is None:
            raise SplitfitError("it sends no envelope that has no class of disclosure.")
        self.envelopes.check(policy)

    def _bare(self, name: str) -> str:
        return name.split("/", 1)[-1] if self.chains else name


def _class_of(name: str, classes: Mapping[str, Disclosure], owner: str) -> Disclosure:
    if name not in classes:
        raise SplitfitError(
            f'this agent has no class of disclosure for the field "{name}" of {owner}, and so '
            "does not send it; if the coordinator is newer, upgrade the agent."
        )
    return classes[name]
