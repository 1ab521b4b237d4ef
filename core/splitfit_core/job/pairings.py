"""Options that cannot work together, each with its reason."""

from collections.abc import Iterable, Iterator

from msgspec.structs import fields

from splitfit_core.columns.formulas import SITE
from splitfit_core.job.declaration import flag
from splitfit_core.job.losses import LOSS_OPTIONS, LOSSES
from splitfit_core.job.options import Options
from splitfit_core.job.privacy import SET_UP_ROUNDS, Privacy
from splitfit_core.job.training import Training
from splitfit_core.text import either

# These need rounds in which every site answers the same query.
_WHOLE_ROUNDS = ("path", "sandwich", "min_sites")
_FEWEST_DEVICES = 5
_LOSS_DEFAULTS = {each.name: each.default for each in fields(Options) if each.name in LOSS_OPTIONS}
_USUAL_HONEST = next(each.default for each in fields(Privacy) if each.name == "honest")


def conflicts(spec: Options, of_the_method: Iterable[str]) -> Iterator[str]:
    yield from _of_penalties(spec)
    yield from _of_ordinal(spec)
    yield from _of_the_loss(spec)
    yield from _of_the_design(spec)
    yield from _of_where_it_runs(spec)
    yield from of_the_method
    if spec.rho is not None and spec.metric not in ("auto", "scalar"):
        yield f"--rho is a scalar metric, and cannot go with a {spec.metric} one"
    if spec.rho is not None and spec.path is not None:
        yield "--rho is the textbook method for one strength, and cannot go with --path or --cv"


def _of_penalties(spec: Options) -> Iterator[str]:
    varied = spec.path and spec.path.vary
    names = ("group_lasso", "lp", "ball", "simplex", "penalty")
    coupled = [flag(name) for name in names if getattr(spec, name) or name == varied]
    if len(coupled) > 1:
        yield f"{coupled[0]} and {coupled[1]} cannot go together: their sum has no exact prox"
    if coupled and not all(limit.only_a_sign for limit in spec.limits):
        yield f"{coupled[0]} can go with limits of 0 only: with others it has no exact prox"
    if spec.simplex and (spec.l1 or spec.limits or spec.path):
        yield "--simplex fixes the signs and the sum, so --l1, limits and --path have no place"
    if bool(spec.penalty) != bool(spec.strength):
        yield "--penalty and a --strength above 0 go together"
    if spec.penalty and (spec.l1 or spec.limits or spec.path):
        yield "--penalty can go with --l2 only: with more, its prox is not known"
    if spec.groups and "--group-lasso" not in coupled:
        yield "--group needs --group-lasso"
    if spec.ball is not None and spec.p not in (1, 2):
        yield "--ball takes --p 1 or 2; for the largest coefficient, use --lower and --upper"
    if spec.p != 2 and not {"--lp", "--ball"} & set(coupled):
        yield "--p needs --lp or --ball"
    if spec.path and any((limit.lower or 0) > 0 or (limit.upper or 0) < 0 for limit in spec.limits):
        yield "--path starts with every coefficient at 0, so the limits must allow 0"


def _of_the_loss(spec: Options) -> Iterator[str]:
    rule = LOSSES[spec.loss]
    if spec.positive and rule.target != "binary" and not spec.event:
        yield f"--positive needs a two-class loss, and {spec.loss} is not one"
    if rule.own is not None and spec.privacy is not None:
        yield "--epsilon needs a loss that is known to treat each row by itself"
    for name, default in _LOSS_DEFAULTS.items():
        if getattr(spec, name) != default and name != rule.option:
            yield f"{flag(name)} needs --loss {LOSS_OPTIONS[name]}"
    if spec.trials and not rule.binomial:
        yield "--trials needs --loss logistic or probit"
    if spec.trials and (spec.positive or spec.target in spec.categorical):
        yield "under --trials the target counts successes, so it has no --positive or --categorical"
    if rule.has_theta:
        yield from _of_theta(spec)
    if rule.target == "classes" and spec.loss != "ordinal" and (spec.offset or spec.simplex):
        yield "the multinomial loss has a predictor for each class, so no --offset or --simplex"
    newton = spec.rho is None and spec.metric in ("auto", "curvature")
    if spec.sandwich and not (rule.likelihood and spec.plain and newton):
        robust = "--cluster" if spec.cluster else "--sandwich"
        yield f"{robust} needs a likelihood loss, no penalty or constraint, and a full Hessian"
    if spec.cluster and not spec.sandwich:
        yield "--cluster gives robust errors, and so needs --sandwich"


def _of_theta(spec: Options) -> Iterator[str]:
    chosen = f"--loss {spec.loss}"
    if spec.path:
        yield (
            f"{chosen} cannot go with --path or --cv, as deviances at different θ cannot be "
            "compared; give one strength, or use --loss poisson or tweedie"
        )
    yield from _without(spec, chosen, "rho")


def _without_theta(spec: Options, chosen: str) -> Iterator[str]:
    if LOSSES[spec.loss].has_theta:
        yield (
            f"{chosen} cannot go with --loss {spec.loss}, which needs exact sums from every site "
            "at each θ; use --loss poisson"
        )


def _of_ordinal(spec: Options) -> Iterator[str]:
    if spec.loss != "ordinal":
        if spec.classes:
            yield "--classes needs --loss ordinal"
        return
    if len(spec.classes) == 1 or len(set(spec.classes)) < len(spec.classes):
        yield "--classes needs two classes or more, each once"
    if not spec.intercept:
        yield "the ordinal loss has thresholds in place of an intercept, and cannot go without"
    yield from _without(spec, "--loss ordinal", "fleet", "rho")
    if spec.privacy is not None:
        yield "--loss ordinal cannot go with --epsilon"


def of_times(spec: Options) -> Iterator[str]:
    """For every method that fits a linear model."""
    if spec.loss != "cox":
        given = [name for name in ("event", "entry", "strata", "time_step") if getattr(spec, name)]
        given += ["baseline"] * (spec.baseline != "site")
        yield from (f"{flag(name)} needs --loss cox" for name in given)
        return
    if not spec.event:
        yield "--loss cox needs --event, or Surv(time, event) in a formula"
    if spec.baseline == "shared" and not spec.time_step:
        yield "--baseline shared needs --time-step: sums at exact times would show single rows"
    if spec.time_step and spec.baseline != "shared":
        yield "--time-step needs --baseline shared; a site's own baseline uses exact times"
    if not spec.intercept:
        yield "--loss cox has a baseline hazard in place of an intercept, and cannot go without"
    if spec.site_effects and spec.baseline == "site":
        yield "--site-effects needs --baseline shared, as a site's own baseline absorbs its effect"
    if spec.formula and any(
        spec.event in variable.of.columns for term in spec.formula.terms() for variable in term
    ):
        yield f'"{spec.event}" is the event; take it off the right of ~'
    yield from _without(spec, "--loss cox", "fleet", "rho", "random_intercept")
    if spec.privacy is not None:
        yield "--loss cox cannot go with --epsilon, as a row is in other rows' terms"


def of_random_intercept(spec: Options) -> Iterator[str]:
    if spec.loss not in ("squared", "logistic", "poisson"):
        yield "--random-intercept takes the squared, logistic or poisson loss"
    if spec.random_intercept == SITE and spec.site_effects:
        yield "a site has a random intercept or one of --site-effects, and not both"
    if not spec.plain:
        yield "--random-intercept cannot go with a penalty, a constraint, --path or --cv"
    yield from _without(spec, "--random-intercept", "sandwich")
    yield from _of_newton_alone(spec, "--random-intercept")
    # The rounds could be solved for a small group whose total weight no other group has.
    yield from _without(spec, "--random-intercept", "weights")


def of_shared_baseline(spec: Options) -> Iterator[str]:
    chosen = "--baseline shared"
    if spec.strata:
        yield f"{chosen} is one baseline for all rows, and so cannot go with --strata"
    if spec.path:
        yield f"{chosen} opens its sums in few rounds, too few for --path or --cv; give a strength"
    yield from _without(spec, chosen, "min_sites")
    yield from _of_newton_alone(spec, chosen)


def of_curves(spec: Options) -> Iterator[str]:
    if spec.by in spec.roles:
        yield f'"{spec.by}" is a time or the event, and so cannot be --by too'


def _of_newton_alone(spec: Options, chosen: str) -> Iterator[str]:
    if spec.rho is not None or spec.metric != "auto" or not spec.polish:
        yield f"{chosen} takes Newton steps, and so has no --rho, --metric or --no-polish"


def _of_the_design(spec: Options) -> Iterator[str]:
    if spec.where and (spec.where.kind not in ("logical", "column") or not spec.where.columns):
        yield "--where takes a condition on columns, such as age >= 18"
    if len({each.column for each in spec.reference}) < len(spec.reference):
        yield "--reference names a column twice"
    if spec.site_effects and spec.path is not None and spec.path.by_site:
        yield "--cv sites cannot go with --site-effects, as a site that is held out has no effect"
    if spec.site_effects and SITE in spec.roles:
        yield f'--site-effects adds a column "{SITE}", so that name can have no other role'
    if (formula := spec.formula) is None:
        return
    if spec.target != formula.target:
        yield f'--target is "{spec.target}", but the formula is of {formula.response}; leave it out'
    if spec.intercept != formula.intercept:
        yield "with --formula, write 0 + in place of --no-intercept"
    if formula.offset not in ("", spec.offset):
        yield "the formula has an offset, so write --offset there too, as + offset(COL)"
    if spec.features:
        yield "--formula names the columns, and so cannot go with --features"
    if spec.drop and not formula.has_dot:
        yield "--drop takes columns out of a formula's dot, and this formula has none"
    if both := [name for name in spec.drop if name in formula.columns]:
        yield f'"{both[0]}" is both in --formula and in --drop'


def _of_where_it_runs(spec: Options) -> Iterator[str]:
    if not spec.fleet:
        if spec.coverage != Options(target="").coverage:
            yield "--coverage needs --fleet"
        return
    if spec.min_sites:
        yield "--fleet cannot go with --min-sites; --coverage says how many devices a sweep awaits"
    if not spec.mask:
        yield "--fleet cannot go with --no-mask: its keepers open only sums"
    if spec.privacy and spec.privacy.honest != _USUAL_HONEST:
        yield "--fleet cannot go with --honest: its keepers add the noise"


def of_fleet(spec: Options) -> Iterator[str]:
    yield from _without_theta(spec, "--fleet")
    rule = LOSSES[spec.loss]
    if rule.needs_smoothing:
        smooth = {name: each for name, each in LOSSES.items() if not each.needs_smoothing}
        sound = either([name for name, each in smooth.items() if not each.has_theta])
        yield (
            f"--fleet cannot fit the {spec.loss} loss, whose straight pieces have no curvature "
            f"for a device to send; use {sound}"
        )
    if spec.path:
        yield "--fleet cannot go with --path or --cv; fit each strength as a job of its own"
    if spec.rho is not None or spec.metric not in ("auto", "curvature") or not spec.polish:
        yield "--fleet takes Newton steps, and so has no --rho, --metric or --no-polish"
    if spec.sandwich and rule.quadratic:
        yield "--fleet has no --sandwich for the squared loss, whose devices never see a residual"


def of_private(spec: Options) -> Iterator[str]:
    yield from _without_theta(spec, "--epsilon")
    if spec.missing == "mean":
        yield "--missing mean cannot go with --epsilon, as exact means would leak"
    if spec.private_rounds <= SET_UP_ROUNDS:
        yield f"--epsilon needs --max-rounds of more than {SET_UP_ROUNDS}"
    yield from _without(spec, "--epsilon", "rho", "tol", "weights", "offset", "path", "sandwich")
    if spec.metric != "auto" or not spec.polish or LOSSES[spec.loss].target == "classes":
        yield "--epsilon cannot go with --metric, --no-polish or the multinomial loss"


def of_asynchronous(spec: Options) -> Iterator[str]:
    yield from _without_theta(spec, "--method async")
    if spec.loss in ("ordinal", "cox"):
        yield f"--method async cannot go with --loss {spec.loss}"
    yield from _without(spec, "--method async", *_WHOLE_ROUNDS)


def of_dso(spec: Options) -> Iterator[str]:
    if spec.ring not in ("sync", "async"):
        yield "--ring takes sync or async"
    yield from _without(spec, "--method dso", *_WHOLE_ROUNDS)
    if not (spec.l1 or spec.l2):
        yield "--method dso needs --l1 or --l2: without one it can prove no gap"
    yield from _of_envelopes(spec, "--method dso", "group_lasso", "unpenalized")


def of_column_split(spec: Options) -> Iterator[str]:
    if spec.missing == "mean":
        yield "--missing mean cannot go with --split columns"
    yield from _without(spec, "--split columns", *_WHOLE_ROUNDS)
    yield from _of_envelopes(spec, "--split columns")


def of_exchange(spec: Options) -> Iterator[str]:
    if spec.decompose and spec.rho is not None:
        yield "dual decomposition has no rho"


def of_network(spec: Options) -> Iterator[str]:
    terms, usual = spec.training, Training()
    assert terms is not None
    if terms.fedavg and spec.rho is not None and not spec.fleet:
        yield "FedAvg has no rho"
    if spec.fleet and (spec.rho is not None or not terms.fedavg):
        yield (
            "--fleet runs FedAvg, and so has no ADMM and no --rho: the dual of a device that has "
            "left would pull on the model for ever"
        )
    if spec.fleet and terms.sample is not None and terms.sample < _FEWEST_DEVICES:
        yield f"--sample must be {_FEWEST_DEVICES} or more on a fleet: keepers open no smaller sum"
    if spec.min_sites and terms.sample:
        yield "--min-sites cannot go with --sample"
    if terms.coordinator_rate is not None and terms.coordinator_optimizer == "plain":
        yield "--coordinator-rate needs --coordinator-optimizer momentum or adam"
    for name in ("delta", "clip", "privacy_unit", "honest", "batch_share"):
        if terms.epsilon is None and getattr(terms, name) != getattr(usual, name):
            yield f"{flag(name)} needs --epsilon"


def of_plain_network(spec: Options) -> Iterator[str]:
    yield from of_network(spec)
    if spec.guarantee is not None:
        yield 'epsilon needs the method "private-network"'


def of_private_network(spec: Options) -> Iterator[str]:
    terms, usual = spec.training, Training()
    assert terms is not None
    if terms.epsilon is None or not terms.fedavg or spec.rho is not None:
        yield "a private network needs --epsilon, and trains by FedAvg, so it has no --rho"
    yield from of_network(spec)
    if terms.score_every or terms.patience:
        yield "--epsilon cannot go with --score-every or --patience: held-out scores have no noise"
    if terms.reply_bytes != usual.reply_bytes:
        yield "--epsilon cannot go with --reply-bytes: nothing is rounded until all the noise is in"
    if spec.min_sites:
        yield "--epsilon cannot go with --min-sites for a network: its steps are sized for all rows"
    if bool(spec.fleet) != (terms.privacy_unit == "device"):
        yield "with --epsilon, --fleet and --privacy-unit device go together"
    if terms.privacy_unit == "device" and terms.batch_share != usual.batch_share:
        yield "--batch-share is for --privacy-unit row"
    if terms.privacy_unit == "row" and terms.sample:
        yield "--epsilon cannot go with --sample but on a fleet; --batch-share samples the rows"
    if terms.honest != usual.honest and not terms.shares_noise:
        yield "--honest needs --local-steps 1 and no fleet: only then do sites share the noise"


def _of_envelopes(spec: Options, chosen: str, *also_refused: str) -> Iterator[str]:
    """For the methods in which sites write to each other."""
    if not spec.mask:
        yield f"{chosen} seals what sites send each other, so it cannot go with --no-mask"
    if spec.loss not in ("squared", "logistic", "hinge"):
        yield f"{chosen} takes the squared, logistic or hinge loss"
    refused = ("weights", "offset", "lp", "limits", "ball", "simplex", "penalty", "rho")
    yield from _without(spec, chosen, *refused, *also_refused)
    if spec.metric != "auto" or not spec.polish:
        yield f"{chosen} has no --metric and no polish"


def _without(spec: Options, chosen: str, *names: str) -> Iterator[str]:
    return (f"{chosen} cannot go with {flag(name)}" for name in names if getattr(spec, name))
