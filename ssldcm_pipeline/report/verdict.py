"""How far to trust the saved model, and what the comparison of methods adds. In plain words."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from ssldcm_pipeline.estimators.registry import ALGORITHMS
from ssldcm_pipeline.models.model import Model
from ssldcm_pipeline.report.comparison import Interval, Scores, paired
from ssldcm_pipeline.report.price_effects import PriceEffects
from ssldcm_pipeline.report.sales import Sales

SURE = 2.5
"""Standard errors of gain. More than usual, since Auto kept the best of several."""


class Verdict(NamedTuple):
    headline: str
    details: list[str]


def verdict(
    model: Model, sales: Sales | None, price: PriceEffects | None, rests_on_rule: bool
) -> Verdict:
    """Where there is a price, its effect is what people will act on."""
    if rests_on_rule:
        return Verdict(
            "Do not price by it.",
            [
                "Its labels come from the dominance rule, which never shows a trade-off. It needs "
                "real bookings."
            ],
        )
    return Verdict(price.headline, [price.summary]) if price else on_predictions(model, sales)


def on_predictions(model: Model, sales: Sales | None) -> Verdict:
    """Everything here is measured on the model that was saved."""
    chosen, trials = model.details["chosen"], model.details["validation"]
    parts = [
        f"{weight:.0%} " * (weight < 1) + ALGORITHMS[name].name for name, weight in chosen.items()
    ]
    details = [f"The saved model is {' and '.join(parts)}."]
    if sales and (lead := sales.lead_over("equal")):
        if lead.sign > 0:
            return Verdict(
                "It predicts sales that it has not seen better than an even spread does.",
                details,
            )
        return Verdict("It does not clearly predict held-out sales.", details)
    gains = trials.loc[list(chosen)].dropna(subset="gain")
    if list(chosen) == ["baseline"]:
        why = (
            "no other method did better on all the labels"
            if trials["gain"].notna().any()
            else "nothing else could be tested"
        )
        return Verdict(f"It is the plain logit, since {why}.", [])
    if gains.empty:
        return Verdict(
            "It learns from more than the labels, but too few are known to test that.", details
        )
    best = gains.loc[(gains["gain"] / gains["std_error"]).fillna(0).idxmax()]
    low, mean, high = (math.expm1(best["gain"] + z * best["std_error"]) for z in (-1.96, 0, 1.96))
    span = f"{mean:.1%} higher than a plain logit does (95% interval {low:.1%} to {high:.1%})"
    details.append(f"It rates the chance of what customers then chose {span}.".replace("-", "−"))
    if best["gain"] > SURE * best["std_error"]:
        return Verdict("It predicts held-out choices better than a plain logit.", details)
    return Verdict("It predicts about as well as a plain logit, or a little better.", details)


def on_methods(scores: Mapping[str, Scores], why_no_choices: str | None) -> list[str]:
    """What would help with fewer labels. It recommends nothing, since the saved model had them
    all."""
    if "choices" not in scores:
        return [
            f"The test on held-out choices did not run: {why_no_choices or 'it was not asked for'}."
        ]
    own = scores["choices"]
    pairs = [(name, percent) for percent in own.percents for name in own.usable(percent)[1:]]
    ahead: dict[str, list[str]] = {}
    for name, percent in pairs:
        if paired(own.lead("log_likelihood", name, percent), len(pairs)).sign > 0:
            ahead.setdefault(ALGORITHMS[name].name, []).append(f"{percent}%")
    listed = "; ".join(f"{name} at {', '.join(percents)}" for name, percents in ahead.items())
    said = [
        "With only some of the labels, these beat the baseline even allowing for the "
        f"{len(pairs)} comparisons: {listed}."
        if ahead
        else "With only some of the labels, no method clearly beats the baseline."
    ]
    first = own.percents[0]
    if own.simulated and "bookings" in own.algorithms(first):
        share = own.gap_closed("bookings", first)
        said.append(
            "Bookings from a reservation system would be more information, even with no link to "
            "the searches. Simulated by unlinking the hidden choices, they add "
            f"{_with_interval(own.gain('bookings', first))} to the log-likelihood at {first}% of "
            "the labels"
            + (
                f": {share.mean:.0%} of what all the labels would ({share.low:.0%} to "
                f"{share.high:.0%})."
                if share
                else "."
            )
        )
    return said


def _with_interval(gain: Interval) -> str:
    digits = 3 if min(map(abs, gain)) >= 0.0005 else 4
    mean, low, high = (f"{value:z.{digits}f}".replace("-", "−") for value in gain)
    return f"{mean} (95% interval {low} to {high})"
