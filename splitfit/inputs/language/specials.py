"""The parts of a formula that say what options say: Surv(), strata(), cluster() and (1 | group).

They are taken out here, so a site sees an ordinary formula, and those options.
"""

from typing import Any

from splitfit.inputs.language.expressions import constants
from splitfit.inputs.language.syntax import Fault, Syntax, is_binary

Implied = dict[str, Any]
"""Options, as Python takes them."""

CALLS = ("strata", "cluster")
_SURV = "write Surv(time, event), or Surv(entry, time, event)."
_SURV_PARAMETERS = ("time", "time2", "event")


def time_of(surv: Syntax, implied: Implied) -> Syntax:
    """Arguments are matched as in R: by name first, and then by place."""
    named = {each.text: each.parts[0] for each in surv.parts if each.op == "keyword"}
    placed = [each for each in surv.parts if each.op != "keyword"]
    if not set(named) <= set(_SURV_PARAMETERS) or len(named) + len(placed) != len(surv.parts):
        raise Fault(surv.at, f"only right censoring is supported; {_SURV}")
    if len(surv.parts) not in (2, 3):
        raise Fault(surv.at, _SURV)
    named |= zip((name for name in _SURV_PARAMETERS if name not in named), placed, strict=False)
    if "time" not in named:
        raise Fault(surv.at, _SURV)
    *entry, time, event = (named[name] for name in _SURV_PARAMETERS if name in named)
    implied["loss"] = "cox"
    if entry:
        implied["entry"] = _column(entry[0], "the time of entry is a column, as it stands.")
    if event.op in ("==", "in") and event.parts[1].op != "name":
        event, values = event.parts
        implied["positive"] = [each.text or f"{each.value:.15g}" for each in constants(values)]
    implied["event"] = _column(event, "the event is a column, or a test such as status == 2.")
    return time


def without_specials(terms: Syntax, implied: Implied) -> Syntax:
    """Takes out those that are added to the rest. Any other is refused where it stands."""
    chain = []
    while terms.op in ("+", "-") and is_binary(terms):
        chain.append(terms)
        terms = terms.parts[0]
    # An intercept is there unless something takes it away, so a leading 1 changes nothing.
    one = Syntax("number", terms.at, text="1")
    kept = one if _take(terms, implied) else terms
    for link in reversed(chain):
        term = link.parts[1]
        if link.op == "-":
            kept = link._replace(parts=(kept, term))
        elif not _take(term, implied):
            kept = term if kept is one else link._replace(parts=(kept, term))
    return kept


def _take(term: Syntax, implied: Implied) -> bool:
    if term.op == "(" and term.parts[0].op == "|":
        _take_random(term.parts[0], implied)
    elif term.op == "call" and term.text == "strata":
        advice = "strata() takes columns, as in strata(sex, stage)."
        if not term.parts:
            raise Fault(term.at, advice)
        names = [*implied.get("strata", ()), *(_column(each, advice) for each in term.parts)]
        implied |= {"loss": "cox", "strata": list(dict.fromkeys(names))}
    elif term.op == "call" and term.text == "cluster":
        advice = "a formula takes one cluster(), of one column."
        if len(term.parts) != 1 or "cluster" in implied:
            raise Fault(term.at, advice)
        implied["cluster"] = _column(term.parts[0], advice)
    else:
        return False
    return True


def _take_random(bar: Syntax, implied: Implied) -> None:
    effect, group = bar.parts
    if (effect.op, effect.text) != ("number", "1"):
        raise Fault(bar.at, "random slopes are not supported; write (1 | group).")
    if "random_intercept" in implied or group.op == "/":
        at = group.at if group.op == "/" else bar.at
        raise Fault(at, "a model has one random term; keep one, or see --site-effects.")
    advice = "the group is one column, or site; one name at two sites is already two groups."
    implied["random_intercept"] = _column(group, advice)


def _column(syntax: Syntax, advice: str) -> str:
    if syntax.op != "name":
        raise Fault(syntax.at, advice)
    return syntax.text
