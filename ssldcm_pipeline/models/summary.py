"""The printed account of a fitted model."""

import math

import pandas as pd

from ssldcm_pipeline.models.model import Model, critical_value

_TABLES = ("segments", "segment_coef", "segment_std_errors", "membership_coef", "tastes")


class Summary(str):
    """Text that shows as itself in a console. `statistics` and `table` hold the numbers."""

    statistics: dict[str, object]
    table: pd.DataFrame

    def __repr__(self) -> str:
        return str(self)


def summarise(model: Model) -> Summary:
    shape = model.shape_table()
    table = pd.concat([model.coef, shape["coef"]]).rename_axis("term").to_frame()
    fit = model.log_likelihood or 0.0
    null = model.null_log_likelihood
    terms = model.n_estimated
    statistics: dict[str, object] = {
        "Requests": model.n_requests,
        "Labeled requests": model.n_labeled,
        "Log-likelihood": fit,
        "Null log-likelihood": null,
    }
    if null < 0:
        statistics["McFadden's rho-squared"] = 1 - fit / null
    if model.is_mle:
        statistics["AIC"] = 2 * terms - 2 * fit / model.weight_unit
        statistics["BIC"] = (
            terms * math.log(model.n_choosers or model.n_labeled) - 2 * fit / model.weight_unit
        )
    statistics |= {"Penalty": model.penalty, "Converged": model.converged}
    if test := model.details.get("test_against_mnl"):
        statistics["Wald test of the MNL" if "wald" in test else "Likelihood ratio to MNL"] = (
            "{statistic:.2f} on {df} df, p = {p_value:.2g}".format(**test)
        )
    sections = list(model.notes)
    if model.covariance_kind == "none":
        sections.insert(0, "This method has no formula for intervals: call bootstrap(data).")
    else:
        statistics["Standard errors"] = model.covariance_kind
        table["std_error"] = pd.concat([model.std_errors, shape["std_error"]])
        plain = 1.0 * table.index.str.startswith("lambda[")  # the MNL has λ = 1
        table["z"] = (table["coef"] - plain) / table["std_error"]
        table["p_value"] = [math.erfc(abs(z) / math.sqrt(2)) for z in table["z"]]
        margin = critical_value(0.95) * shape["std_error"]
        around = pd.DataFrame({"low": shape["coef"] - margin, "high": shape["coef"] + margin})
        table = table.join(pd.concat([model.conf_int(), around]))
    sections += model.remarks
    sections += [f"Fixed: {', '.join(model.fixed_names)}."] * bool(model.fixed_names)
    sections += [_printed(model.details[name].T) for name in _TABLES if name in model.details]
    lines = [
        f"{name:<24}{f'{value:.3f}' if isinstance(value, float) else value}"
        for name, value in statistics.items()
    ]
    title = f"{model.estimator}: {model.settings['formula']}"
    summary = Summary("\n\n".join([title, "\n".join(lines), _printed(table), *sections]))
    summary.statistics, summary.table = statistics, table
    return summary


def _printed(table: pd.DataFrame) -> str:
    return table.rename_axis(None).to_string(float_format="{:.6g}".format)
