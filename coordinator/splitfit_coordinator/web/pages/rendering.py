"""Templates to HTML. Whatever a template prints is text: no markup, and no control character."""

from collections.abc import Sequence
from datetime import UTC, datetime
from importlib.resources import files

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from splitfit_coordinator.web.pages.charts import Axis, drawable
from splitfit_core.results.shown.estimates import Estimate
from splitfit_core.text import printable


def render(template: str, /, **values: object) -> str:
    return _TEMPLATES.get_template(template).render(values)


def static(name: str) -> str:
    return (files(__package__) / "static" / name).read_text(encoding="utf-8")


def _as_text(value: object) -> object:
    return printable(value) if isinstance(value, str) and not isinstance(value, Markup) else value


def _number(value: float | None, digits: int = 5) -> str:
    # Adding 0.0 turns the −0.0 that soft thresholding leaves into 0.0.
    return "–" if value is None else f"{value + 0.0:.{digits}g}"


def _moment(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%d %H:%M:%S UTC")


def _axis_of(estimates: Sequence[Estimate]) -> Axis:
    """An intercept is often far out, and would squeeze the rest together."""
    others = [each for each in estimates if not each.intercept]
    ends = (end for each in others for end in each.interval or [each.value])
    return Axis.around([0.0, *filter(drawable, ends)])


_TEMPLATES = Environment(
    loader=PackageLoader(__package__),
    autoescape=True,
    finalize=_as_text,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
_TEMPLATES.filters.update(number=_number, moment=_moment, axis=_axis_of, grouped="{:,}".format)
