"""A model's scores as text."""

from splitfit.outputs import model_text
from splitfit_core.columns.coding import quoted
from splitfit_core.results.evaluation import Evaluation
from splitfit_core.text import aligned


def sections(result: Evaluation) -> list[str]:
    fit, found = result.fit, result.calibration
    scores = [
        ("deviance", result.deviance, ".10g"),
        ("RMSE", result.rmse, ".6g"),
        ("AUC", result.auc, ".6g") if result.auc_exact else ("AUC, about", result.auc, ".3f"),
        ("concordance", result.concordance, ".6g")
        if result.concordance_exact
        else ("concordance, about", result.concordance, ".3f"),
        ("events", result.events, "d"),
        ("Brier score", result.brier, ".6g"),
        ("mean observed", found and found.observed, ".6g"),
        ("mean expected", found and found.expected, ".6g"),
        ("calibration intercept", found and found.intercept, "z.4f"),
        ("calibration slope", found and found.slope, "z.4f"),
    ]
    lines = [
        ("model", f'{result.loss}, of "{result.target}"'),
        *((name, format(value, style)) for name, value, style in scores if value is not None),
        ("rows", str(fit.rows)),
        *model_text.filtered(fit),
        ("rows left out", str(fit.rows_left_out)),
        *model_text.left_out_by(fit),
        ("sites", f"{len(fit.site_names)} ({quoted(fit.site_names)})"),
    ]
    if found is None or not found.bins:
        return [aligned(lines)]
    about = "about " * found.overlapping
    heading = f"predicted {about}below", f"{about}rows", "expected", "observed"
    bins = [
        (
            "" if each.below is None else f"{each.below:.4g}",
            *(str(each.rows), f"{each.expected:.4g}", f"{each.observed:.4g}"),
        )
        for each in found.bins
    ]
    return [aligned(lines), aligned([heading, *bins])]
