"""A sparse inverse covariance as text."""

from splitfit.outputs import model_text
from splitfit_core.columns.coding import quoted
from splitfit_core.results.precision import Precision
from splitfit_core.text import aligned


def sections(result: Precision) -> list[str]:
    return [_edges(result), _summary(result)]


def _edges(result: Precision) -> str:
    rows = [(edge.a, edge.b, f"{edge.partial_correlation: .5g}") for edge in result.edges]
    return aligned([("column", "column", " partial correlation"), *rows])


def _summary(result: Precision) -> str:
    fit, size = result.fit, len(result.columns)
    return aligned(
        [
            ("status", fit.status),
            ("objective", f"{fit.objective:#.12g}"),
            ("gap", f"{fit.gap:.2e}"),
            ("matrix", f"inverse {'correlation' if result.standardize else 'covariance'}"),
            ("diagonal", "penalised" if result.penalize_diagonal else "not penalised"),
            ("columns", str(size)),
            ("edges", f"{len(result.edges)} of {size * (size - 1) // 2}"),
            ("iterations", str(fit.iterations)),
            ("rounds", str(fit.rounds)),
            ("rows", str(fit.rows)),
            ("rows left out", str(fit.rows_left_out)),
            *model_text.left_out_by(fit),
            *model_text.filtered(fit),
            ("sites", f"{fit.sites} ({quoted(fit.site_names)})"),
        ]
    )
