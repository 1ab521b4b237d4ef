"""Everything that a site sends has a class, and the site goes by its own table of them."""

from collections import defaultdict
from contextlib import closing
from dataclasses import replace as with_changes

import numpy as np
import pytest
from msgspec.structs import replace

import state_samples as samples
from churning import simulated, tables_of
from payroll import Sites, payroll
from pooled import generate
from splitfit.engines.inprocess import run_on
from splitfit.inputs.options import spec_of
from splitfit.inputs.summaries import of_evaluation, of_summary
from splitfit_agent.disclosure import classes
from splitfit_agent.files.reading import read_table
from splitfit_agent.methods.table import HALVES
from splitfit_agent.policy import ONE_OWNER, Policy
from splitfit_agent.site import Site
from splitfit_core.columns.coding import Description
from splitfit_core.errors import SplitfitError
from splitfit_core.job.options import Path
from splitfit_core.job.sums import Layout, fixed512

MORE = {
    "sandwich": samples.ill(sandwich=True),
    "grades": samples.ill(loss="ordinal", classes=("no", "yes"), cluster="weight", sandwich=True),
    "cox": samples.ill(
        target="age", features=("dose",), loss="cox", event="ill", positive=("yes",)
    ),
    "diagonal": samples.ill(metric="diagonal", l2=0.1, max_rounds=5),
    "counts": samples.ill(target="age", features=("dose",), loss="poisson"),
    "gamma": samples.ill(target="age", features=("dose",), loss="gamma"),
    "theta": samples.ill(target="age", features=("dose",), loss="negative-binomial"),
    "weighted": samples.ill(target="age", features=("dose",), loss="squared", weights="weight"),
    "robust": samples.ill(target="age", features=("dose",), loss="huber", max_rounds=5),
    "bases": spec_of(None, {"formula": "weight ~ poly(dose, 2) + ns(age, df = 2)"}),
    "gaps": spec_of(None, {"formula": "weight ~ poly(dose, 2)", "missing": "mean"}),
    "empty cell": of_summary(
        {"by": "ill", "features": ["ward"], "where": "ward != 'top' or ill == 'yes'"}
    ),
    "one step": replace(samples.timed("survival"), time_step=100.0),
    "by site": samples.ill(path=Path(steps=2, by_site=True)),
    "narrow": samples.network(reply_bytes=2, sample=2, score_every=2),
}
JOBS = {name: job for name, job in samples.JOBS.items() if name != "failed"}
JOBS |= {name: samples.Job(spec) for name, spec in MORE.items()}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    made = tmp_path_factory.mktemp("classes")
    samples.write_data(made / "data")
    return made


def run(
    folder, name, policy=ONE_OWNER, change=lambda query: query, seen=lambda *_: None, spec=None
):
    """Each request passes through `change`, and then with its site's new record through `seen`."""

    class Watched(Site):
        def answer(self, request, record):
            request = replace(request, query=change(request.query))
            record = super().answer(request, record)
            seen(request, record)
            return record

    sites = [
        Watched(site, read_table(samples.file_of(folder, site)), "cpu", policy, None, installed)
        for site in JOBS[name].sites
        for installed in [samples.installed_at(site)]
    ]
    return run_on(spec or JOBS[name].spec, sites, lambda _: None)


def test_every_method_sends_just_what_has_a_class(folder, opened):
    fields, envelopes = defaultdict(set), set()

    def fields_of(query, method):
        names = {each.name.split("/")[-1] for each in query.reply.fields}
        *checks, step = (HALVES[method].steps[name] for name in query.step.split("+"))
        for check in checks:
            fields[check.place] |= names.intersection(check.fields)
            names.difference_update(check.fields)
        fields[step.place] |= names
        return step.place

    def seen(request, record):
        place = fields_of(request.query, request.spec.method)
        if record.envelopes:
            envelopes.add(place)

    for name in JOBS:
        run(folder, name, seen=seen)
    for name in ("admm", "bases", "path", "describe"):
        run(folder, name, replace(ONE_OWNER, min_level_rows=3), seen=seen)
    run(
        folder,
        "evaluate",
        replace(ONE_OWNER, min_level_rows=2, allow_score_histograms=False),
        seen=seen,
    )
    scored = of_evaluation(run(folder, "cox"), {})
    computed = spec_of(None, {"formula": "Surv(age, ill == 'yes') ~ I(2 * dose)"})
    careful = replace(ONE_OWNER, min_level_rows=2, allow_score_histograms=False)
    for policy, spec in ((ONE_OWNER, scored), (careful, scored), (careful, computed)):
        run(folder, "cox", policy, seen=seen, spec=spec)
    run(folder, "one step", replace(ONE_OWNER, min_level_rows=3), seen=seen)
    for loss in ("logistic", "poisson", "gamma"):
        simulation = simulated(tables_of(generate(0, loss, 100, 2), 5), loss=loss, sandwich=True)
        simulation.run(lambda plan, _: fields_of(plan.query, "fleet"))
    with closing(Sites(payroll(), folder)) as remembering:
        for where in (None, "age >= 18"):
            remembering.run("salary", features=["age"], where=where)
    for sums in (sums for step, sums in opened if step == "row_sets"):
        fields["..guards.row_sets:answer"] |= set(sums)
    assert {job.spec.method for job in JOBS.values()} | {"fleet"} == set(HALVES)
    steps = {step.place: step for half in HALVES.values() for step in half.steps.values()}
    # A path's chains are fits, so any of a fit's fields may be among them.
    fields[".path.steps:answer"] |= fields[".admm.steps:answer"]
    # The round that counts cells carries the sums of either step that may follow it.
    for following in ("means", "moments"):
        fields["..setup.counts:answer"] |= fields[f"..setup.{following}:answer"]
    assert fields == {place: set(step.fields) for place, step in steps.items()}
    assert envelopes == {place for place, step in steps.items() if step.envelopes}


def test_every_field_of_a_description_has_a_class():
    assert set(classes.DESCRIPTION) == set(Description.__struct_fields__)


def test_a_class_names_a_key_that_exists_and_that_one_owner_has_open():
    for each in vars(classes).values():
        if isinstance(each, classes.Disclosure):
            assert each.rule in ("", *Policy.__struct_fields__)
            assert each.allowed_by(ONE_OWNER)


def asking(step, name):
    def change(query):
        more = Layout((*query.reply.fields, fixed512(name)))
        return replace(query, reply=more) if query.step == step else query

    return change


@pytest.mark.parametrize(
    ("job", "step", "field"),
    [
        ("admm", "admm", "third_moments"),
        ("admm", "admm", "0/loss"),
        ("admm", "moments", "loss"),
        ("path", "path", "0/third_moments"),
        ("path", "path", "0/1/loss"),
        ("private", "noisy_gradient", "overflows"),
        ("columns", "join", "anything"),
    ],
)
def test_a_site_refuses_a_field_that_its_step_does_not_declare(folder, job, step, field):
    with pytest.raises(SplitfitError, match=f'no class of disclosure .* of the step "{step}"'):
        run(folder, job, change=asking(step, field))


def test_a_site_refuses_an_envelope_or_a_description_with_no_class(folder, monkeypatch):
    steps = HALVES["dso"].steps
    monkeypatch.setitem(steps, "visit", with_changes(steps["visit"], envelopes=None))
    with pytest.raises(SplitfitError, match="no envelope that has no class"):
        run(folder, "dso")
    monkeypatch.delitem(classes.DESCRIPTION, "classes")
    with pytest.raises(SplitfitError, match='field "classes" of a description'):
        run(folder, "admm")


NO_CURVATURE = replace(ONE_OWNER, allow_curvature=False)


def test_the_rule_on_curvature_covers_a_new_field_of_that_class(folder, monkeypatch):
    monkeypatch.setitem(HALVES["admm"].steps["admm"].fields, "fifth", classes.CURVATURE)
    with pytest.raises(SplitfitError, match='"allow_curvature"'):
        run(folder, "admm", NO_CURVATURE, asking("admm", "fifth"))


@pytest.mark.parametrize(("job", "prefix"), [("admm", ""), ("path", "0/")])
def test_curvature_cannot_be_had_under_a_prefix_or_inside_another_field(folder, job, prefix):
    def giving(name):
        return lambda query: replace(query, arrays=query.arrays | {prefix + name: np.ones(())})

    for change in (
        asking(job, f"{prefix}hessian"),
        giving("curvature_weight"),
        giving("newton_step"),
    ):
        with pytest.raises(SplitfitError, match='"allow_curvature"'):
            run(folder, job, NO_CURVATURE, change)


@pytest.mark.parametrize("job", ["done", "smoothed", "polish", "by site", "async", "wide", "dso"])
def test_a_fit_that_chooses_its_own_metric_runs_without_curvature(folder, job, monkeypatch):
    monkeypatch.setitem(
        JOBS, job, with_changes(JOBS[job], spec=replace(JOBS[job].spec, max_rounds=30))
    )
    assert run(folder, job, NO_CURVATURE).fit.rounds > 3


def test_a_site_sends_no_exact_concordance_that_an_analyst_could_steer(folder):
    def exact(query):
        names = {"blurred_pairs": "pairs"}
        fields = (
            replace(each, name=names.get(each.name, each.name)) for each in query.reply.fields
        )
        return replace(query, reply=Layout(tuple(fields)))

    policy = replace(ONE_OWNER, allow_score_histograms=False)
    computed = spec_of(None, {"formula": "Surv(age, ill == 'yes') ~ I(2 * dose)"})
    for spec in (computed, of_evaluation(run(folder, "cox", policy), {})):
        with pytest.raises(SplitfitError, match="allow_score_histograms"):
            run(folder, "cox", policy, exact, spec=spec)
