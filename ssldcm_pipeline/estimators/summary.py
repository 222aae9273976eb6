"""The printed account of a fitted model."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from ssldcm_pipeline.estimators.base import Estimator


class Summary(str):
    """Text that shows as itself in a console. `statistics` and `table` hold the numbers."""

    statistics: dict[str, object]
    table: pd.DataFrame

    def __repr__(self) -> str:
        return str(self)


def summarise(model: Estimator) -> Summary:
    table = model.coef_.to_frame()
    fit, null, terms = model.log_likelihood_, model.null_log_likelihood_, len(table)
    statistics: dict[str, object] = {
        "Requests": model.n_requests_,
        "Labeled requests": model.n_labeled_,
        "Log-likelihood": fit,
        "Null log-likelihood": null,
    }
    if null < 0:
        statistics["McFadden's rho-squared"] = 1 - fit / null
    if model.penalty_ == 0 and type(model).__name__ == "Logit":  # the criteria assume an MLE
        statistics["AIC"] = 2 * terms - 2 * fit
        statistics["BIC"] = terms * math.log(model.n_labeled_) - 2 * fit
    statistics |= {"Penalty": model.penalty_, "Converged": model.converged_}
    sections = list(model.notes_)
    if model.covariance_kind_ == "none":
        sections.insert(0, "This method has no formula for intervals: call bootstrap(data).")
    else:
        statistics["Standard errors"] = model.covariance_kind_
        table["std_error"] = model.std_errors_
        table["z"] = table["coef"] / table["std_error"]
        table["p_value"] = [math.erfc(abs(z) / math.sqrt(2)) for z in table["z"]]
        table = table.join(model.conf_int())
    if hasattr(model, "informed_terms_"):
        sections.append(f"Bookings informed: {', '.join(model.informed_terms_)}.")
    if hasattr(model, "explanation_"):
        sections.append(model.explanation_)
    if hasattr(model, "segments_"):
        sections += [_printed(model.segments_.T), _printed(model.segment_coef_.T)]
    lines = [
        f"{name:<24}{f'{value:.3f}' if isinstance(value, float) else value}"
        for name, value in statistics.items()
    ]
    title = f"{type(model).__name__}: {model.formula}"
    summary = Summary("\n\n".join([title, "\n".join(lines), _printed(table), *sections]))
    summary.statistics, summary.table = statistics, table
    return summary


def _printed(table: pd.DataFrame) -> str:
    return table.rename_axis(None).to_string(float_format="{:.6g}".format)
