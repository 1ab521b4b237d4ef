"""Set-up for times to an event: which values mean the event, and whether enough rows have it."""

from collections.abc import Mapping

from splitfit_coordinator.linear.inference import hazards
from splitfit_coordinator.setup.cells import counts_field, is_rare, refusal, spreads_field
from splitfit_core.arrays import Arrays
from splitfit_core.columns import spellings
from splitfit_core.columns.clearance import rests_on_few_rows
from splitfit_core.columns.coding import Coding, Description, in_order, is_number, quoted
from splitfit_core.columns.events import CELLS, exposure, few_at_risk
from splitfit_core.columns.formulas import joint_cells
from splitfit_core.errors import InputError
from splitfit_core.job.spec import FitSpec
from splitfit_core.job.sums import Field, fixed512

_Sides = tuple[tuple[str, ...], tuple[str, ...]]


def agreed(spec: FitSpec, descriptions: Mapping[str, Description]) -> _Sides:
    """The values that are events, and those that are censored. As in R, any 2 makes 1 censored."""
    sites = {site: each.classes for site, each in sorted(descriptions.items()) if each.classes}
    if spec.positive:
        return _named(spec, sites, any(each.withholds for each in descriptions.values()))
    with_two = [site for site, named in sites.items() if "2" in named]
    if not with_two:
        return ("1",), ("0",)
    for site, named in sites.items():
        if others := sorted(set(named) - {"1", "2"}):
            raise InputError(
                f'the event column "{spec.event}" has "2" at site "{with_two[0]}" and '
                f'{quoted(others)} at site "{site}"; code it alike at every site, or name the '
                "event's values with --positive."
            )
    return ("2",), ("1",)


def _named(spec: FitSpec, sites: Mapping[str, tuple[str, ...]], withheld: bool) -> _Sides:
    column = f'the event column "{spec.event}"'
    as_numbers = [site for site, named in sites.items() if all(map(is_number, named))]
    if as_numbers and (as_text := [site for site in sites if site not in as_numbers]):
        raise InputError(
            f'{column} is numbers at site "{as_numbers[0]}" but text at site "{as_text[0]}"; '
            "write it one way."
        )
    lists = spellings.common_levels(list(sites.values()), keep_twins=False)
    classes = in_order(value for named in lists for value in named)
    class_of = spellings.matched(spec.positive, classes)
    # One that is too rare for any site to name is left to the pooled counts.
    if not withheld and (unknown := [each for each in spec.positive if each not in class_of]):
        raise InputError(
            f"--positive names {quoted(unknown)}, which no row has; the values of {column} are "
            f"{quoted(classes)}."
        )
    positive = in_order(class_of.get(value, value) for value in spec.positive)
    return positive, in_order(set(classes) - set(positive))


def fields(spec: FitSpec, coding: Coding) -> list[Field]:
    cells = fixed512("event_cells", CELLS + len(coding.positive))
    return [fixed512("events"), cells] if spec.event else []


def at_risk_fields(spec: FitSpec, coding: Coding) -> list[Field]:
    """The cells of the rows in some risk set. With a shared baseline every row is in one."""
    if not spec.event or spec.time_step is not None:
        return []
    return [
        spreads_field("at_risk_spreads", coding.numbers),
        counts_field("at_risk_levels", _levels(coding)),
    ]


def _levels(coding: Coding) -> int:
    return sum(len(each.levels) for each in coding.features) + joint_cells(coding)


def counted(spec: FitSpec, coding: Coding, sums: Arrays) -> int:
    """0 without --event."""
    if not spec.event:
        return 0
    limit = coding.clearance.limit if coding.clearance else 1
    cells = sums["event_cells"].tolist()
    if reason := exposure(spec.event, coding, cells, int(sums["rows"]), limit):
        raise refusal(reason)
    if (levels := sums.get("at_risk_levels")) is not None:
        rare = [*is_rare(sums["at_risk_spreads"], limit), *((levels > 0) & (levels < limit))]
        if reason := few_at_risk(coding, rare, limit):
            raise refusal(reason)
    if not sums["events"]:
        hint = "" if spec.positive else "; if another value means the event, give --positive"
        raise InputError(
            f'there are no events: "{spec.event}" is {quoted(coding.positive)} in no complete '
            f"row{hint}."
        )
    if not cells[0]:
        raise InputError(
            "no event has another row at risk beside it in its site and stratum, so there is "
            "nothing to compare; use wider --strata."
        )
    return int(sums["events"])


def timing_fields(spec: FitSpec, coding: Coding) -> list[Field]:
    """The cells of the events alone. Without a limit on cells, sites send zeros."""
    if not hazards.is_tested(spec, coding):
        return []
    return [
        spreads_field("timing_spreads", coding.numbers + 1),
        counts_field("timing_levels", _levels(coding)),
        fixed512("timing_loads", 2, 2),
        counts_field("timing_refused"),
    ]


def withholds_timing(coding: Coding, sums: Arrays) -> bool:
    if coding.clearance is None or "timing_loads" not in sums:
        return False
    limit, levels = coding.clearance.limit, sums["timing_levels"]
    return bool(
        sums["timing_refused"]
        or is_rare(sums["timing_spreads"], limit).any()
        or ((levels > 0) & (levels < limit)).any()
        or rests_on_few_rows(sums["timing_loads"], 1.0, limit)
    )
