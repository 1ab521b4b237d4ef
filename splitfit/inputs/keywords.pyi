# Written by `make stubs`.
import collections.abc
import os
from typing import Any, Literal, Optional, TypedDict

class Reading(TypedDict, total=False):
    separator: str | None
    decimal: Optional[Literal['point', 'comma']]
    encoding: str | None
    sheet: str | None
    skip: int | None
    na: collections.abc.Sequence[object]
    not_na: collections.abc.Sequence[str]
    header: bool
    last_rows: int | None
    time_column: str | None
    last: str | None
    rename: collections.abc.Mapping[str, str]
    recode: collections.abc.Mapping[str, collections.abc.Mapping[Any, object]]

class FitOptions(TypedDict, total=False):
    loss: str
    l1: float
    l2: float
    features: collections.abc.Sequence[str]
    drop: collections.abc.Sequence[str]
    categorical: collections.abc.Sequence[str]
    positive: collections.abc.Sequence[object]
    standardize: bool
    intercept: bool
    method: str | None
    metric: str
    polish: bool
    rho: float | None
    tol: float | None
    max_rounds: int | None
    min_sites: int | None
    mask: bool
    epsilon: float | None
    delta: float
    bounds: str | os.PathLike[str] | collections.abc.Mapping[str, Any] | None
    honest: float
    weights: str
    offset: str
    quantile: float
    huber_delta: float
    group_lasso: float
    groups: collections.abc.Mapping[str, collections.abc.Sequence[str]]
    lp: float
    p: float
    penalty: str
    strength: float
    unpenalized: collections.abc.Sequence[str]
    nonnegative: bool
    lower: float | collections.abc.Mapping[str, float] | None
    upper: float | collections.abc.Mapping[str, float] | None
    ball: float | None
    simplex: bool
    path: bool
    cv: int | str | None
    vary: str
    steps: int
    sandwich: bool
    group_size: int
    staleness: int
    ring: str
    step: float | None
    split: Literal['rows', 'columns']
    id: str
    missing: Literal['drop', 'mean']
    baseline: Literal['site', 'shared']
    classes: collections.abc.Sequence[object]
    cluster: str
    coverage: float
    entry: str
    event: str
    fleet: str
    formula: str | None
    power: float
    random_intercept: str
    reference: collections.abc.Mapping[str, object]
    reml: bool
    site_effects: bool
    strata: collections.abc.Sequence[str]
    time_step: float | None
    trials: str
    where: str | None
    separator: str | None
    decimal: Optional[Literal['point', 'comma']]
    encoding: str | None
    sheet: str | None
    skip: int | None
    na: collections.abc.Sequence[object]
    not_na: collections.abc.Sequence[str]
    header: bool
    last_rows: int | None
    time_column: str | None
    last: str | None
    rename: collections.abc.Mapping[str, str]
    recode: collections.abc.Mapping[str, collections.abc.Mapping[Any, object]]
