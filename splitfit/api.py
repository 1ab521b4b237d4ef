"""Running jobs and serving from Python."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, Literal, Unpack

from msgspec.structs import replace

from splitfit import engines, extensions
from splitfit.engines import local_sites
from splitfit.engines.local_sites import LocalSites
from splitfit.inputs import summaries
from splitfit.inputs.converting import refuse_unknown
from splitfit.inputs.data import first_column
from splitfit.inputs.idle_options import idle_options
from splitfit.inputs.keywords import FitOptions, Reading
from splitfit.inputs.options import spec_of
from splitfit.inputs.reading import read_options, refuse_reading, refuse_without_a_file
from splitfit.model import Model
from splitfit.outputs import reports
from splitfit.outputs.convergence import warn_of
from splitfit.remote.connection import Connection
from splitfit.remote.serving import Rules, policy_of
from splitfit.remote.serving import serve as serve
from splitfit_agent.files.read_options import ReadOptions
from splitfit_agent.policy import ONE_OWNER
from splitfit_core.columns.numbered import LABEL
from splitfit_core.errors import InputError
from splitfit_core.job.spec import FitSpec
from splitfit_core.results.evaluation import Evaluation
from splitfit_core.results.model import ModelResult, Progress
from splitfit_core.results.precision import Precision
from splitfit_core.results.result import Result
from splitfit_core.results.summary import Summary
from splitfit_core.results.survival import Survival

Sites = Sequence[Any] | Mapping[str, Any] | Connection
_Engine = Literal["inprocess", "grpc", "mpi", "dask"]


class Sources(Reading, total=False):
    """How to read the sites and where to run, as for `fit`."""

    site_column: str | None
    engine: _Engine
    scheduler: str | None
    device: str
    policy: Rules | None
    agents: Sequence[str]
    deadline: float | None
    grace: float | None


def fit(
    sites: Sites,
    target: str = LABEL,
    *,
    site_column: str | None = None,
    engine: _Engine = "inprocess",
    scheduler: str | None = None,
    device: str = "auto",
    policy: Rules | None = None,
    agents: Sequence[str] = (),
    deadline: float | None = None,
    grace: float | None = None,
    on_progress: Callable[[Progress], None] = lambda _: None,
    **options: Unpack[FitOptions],
) -> Model:
    """Fit the model that pooling the sites' data would give.

    `sites` has one item for each site: a file, a data frame, a mapping of columns or a pair
    (X, y). Or it is a connection, and the job runs on its `agents`, or on all that are enrolled,
    or on the devices of a `fleet`.
    `options` are named as the flags of `splitfit fit` are.
    """
    with engines.together(engine):
        extensions.load_installed()
        refuse_unknown(options, FitOptions.__optional_keys__)
        chosen: dict[str, object] = dict(options)
        reading = read_options({name: chosen.pop(name, None) for name in Reading.__optional_keys__})
        spec = spec_of(target, chosen)
        for warning in idle_options(chosen | {"grace": grace, "device": device}, spec):
            warnings.warn(warning, stacklevel=2)
        place = _Place(site_column, engine, scheduler, device, policy, agents, deadline, grace)
        result = place.run(sites, spec, reading, on_progress)
    assert isinstance(result, ModelResult)
    result = replace(result, first_column=_first_column(sites))
    warn_of(result)
    return Model(result)


def describe(
    sites: Sites,
    *,
    by: str | None = None,
    where: str | None = None,
    features: Sequence[str] = (),
    drop: Sequence[str] = (),
    categorical: Sequence[str] = (),
    mask: bool = True,
    **sources: Unpack[Sources],
) -> reports.Summary:
    """Summarise the columns that all sites have. With `by`, that is a Table 1."""
    columns = {"features": features, "drop": drop, "categorical": categorical}
    options = {"by": by, "where": where, "mask": mask, **columns}
    result = _run(sites, lambda: summaries.of_summary(options), sources)
    assert isinstance(result, Summary)
    return reports.Summary(result)


def covariance(
    sites: Sites,
    l1: float,
    *,
    where: str | None = None,
    features: Sequence[str] = (),
    drop: Sequence[str] = (),
    standardize: bool = True,
    penalize_diagonal: bool = False,
    tol: float | None = None,
    max_iterations: int | None = None,
    min_sites: int | None = None,
    mask: bool = True,
    **sources: Unpack[Sources],
) -> reports.Covariance:
    """Find a sparse inverse covariance of the pooled rows, by the graphical lasso."""
    options = {"l1": l1, "where": where, "features": features, "drop": drop, "tol": tol}
    options |= {"standardize": standardize, "penalize_diagonal": penalize_diagonal}
    options |= {"max_iterations": max_iterations, "min_sites": min_sites, "mask": mask}
    result = _run(sites, lambda: summaries.of_covariance(options), sources)
    assert isinstance(result, Precision)
    return reports.Covariance(result)


def survival(
    sites: Sites,
    target: str,
    *,
    event: str,
    time_step: float,
    by: str | None = None,
    entry: str | None = None,
    positive: Sequence[object] = (),
    where: str | None = None,
    mask: bool = True,
    **sources: Unpack[Sources],
) -> reports.Curves:
    """Kaplan–Meier curves of the pooled rows. With `by`, one for each level and a log-rank test."""
    options = {"target": target, "event": event, "time_step": time_step, "by": by, "entry": entry}
    options |= {"positive": positive, "where": where, "mask": mask}
    result = _run(sites, lambda: summaries.of_survival(options), sources)
    assert isinstance(result, Survival)
    return reports.Curves(result)


def evaluate(
    model: Model | str | PathLike[str],
    sites: Sites,
    *,
    where: str | None = None,
    mask: bool = True,
    **sources: Unpack[Sources],
) -> reports.Scores:
    """Score a model, or a model's file, on the sites' rows."""

    def spec_for() -> FitSpec:
        if not isinstance(model, Model | str | PathLike):
            raise InputError("evaluate takes a model or its file first, and then the sites.")
        record = (model if isinstance(model, Model) else Model.load(model))._record
        if {record.first_column, _first_column(sites)} == {0, 1}:
            raise InputError(
                "a matrix's columns count from 1 and a pandas frame's from 0, and the model was "
                "fitted on the other kind; give the sites' data in the same form."
            )
        spec = summaries.of_evaluation(record, {"where": where, "mask": mask})
        for doubt in summaries.doubts_about(record, spec):
            warnings.warn(doubt, stacklevel=4)
        return spec

    result = _run(sites, spec_for, sources)
    assert isinstance(result, Evaluation)
    return reports.Scores(result)


def connect(state: str | PathLike[str]) -> Connection:
    """`state` is the folder that `splitfit login` enrolled, or the coordinator's own."""
    return Connection(Path(state))


@dataclass(frozen=True)
class _Place:
    site_column: str | None = None
    engine: str = "inprocess"
    scheduler: str | None = None
    device: str = "auto"
    policy: Rules | None = None
    agents: Sequence[str] = ()
    deadline: float | None = None
    grace: float | None = None

    def run(
        self,
        sites: Sites,
        spec: FitSpec,
        reading: ReadOptions,
        on_progress: Callable[[Progress], None] = lambda _: None,
    ) -> Result:
        if isinstance(sites, Connection):
            if self != _Place(agents=self.agents, deadline=self.deadline, grace=self.grace):
                raise InputError(
                    "site_column, engine, scheduler, device and policy are for data that is here."
                )
            refuse_reading(reading)
            if spec.fleet and (self.agents or self.grace is not None):
                raise InputError("a fleet's job takes no agents or grace; see coverage.")
            return sites.run(spec, self.agents, self.deadline, self.grace, on_progress)
        if self.agents or self.deadline or self.grace or spec.min_sites:
            raise InputError("agents, deadline, grace and min_sites are for a connection.")
        if spec.fleet:
            raise InputError("a fleet is reached through a connection; see splitfit.connect.")
        rules = policy_of(self.policy, ONE_OWNER)
        here = _local_sites(sites, self.site_column, reading, self.engine, spec.privacy is not None)
        return here.fit(spec, self.engine, self.scheduler, self.device, rules, on_progress)


def _run(sites: Sites, spec_for: Callable[[], FitSpec], sources: Sources) -> Result:
    """Under MPI, an error in making the spec must reach every rank."""
    with engines.together(sources.get("engine", "inprocess")):
        extensions.load_installed()
        refuse_unknown(sources, Sources.__optional_keys__)
        chosen: dict[str, Any] = dict(sources)
        reading = read_options({name: chosen.pop(name, None) for name in Reading.__optional_keys__})
        spec = spec_for()
        for warning in idle_options(chosen, spec):
            warnings.warn(warning, stacklevel=3)
        result = _Place(**chosen).run(sites, spec, reading)
    warn_of(result, stacklevel=4)
    return result


def _local_sites(
    sites: Any, site_column: str | None, reading: ReadOptions, engine: str, private: bool
) -> LocalSites:
    module = engines.named(engine)  # One that is missing is refused before any data is read.
    if not hasattr(sites[0] if isinstance(sites, tuple) and sites else sites, "to_delayed"):
        return local_sites.gather(sites, site_column, reading, private=private)
    if engine != "dask" or site_column is not None:
        raise InputError('a Dask collection needs engine="dask"; each partition is a site.')
    refuse_without_a_file(reading, ())
    return LocalSites(module.partitions(sites, reading))


def _first_column(sites: Any) -> int | None:
    if isinstance(sites, Mapping):
        sites = list(sites.values())
    elif not isinstance(sites, list | tuple) or (sites and hasattr(sites[0], "to_delayed")):
        sites = [sites]
    firsts = set(map(first_column, sites))
    return firsts.pop() if len(firsts) == 1 else None
