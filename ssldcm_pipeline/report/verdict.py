"""The report's opening answer, in plain words."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from ssldcm_pipeline.estimators.registry import ALGORITHMS
from ssldcm_pipeline.report.comparison import Interval, Scores


class Verdict(NamedTuple):
    headline: str
    details: list[str]


def verdict(
    scores: Mapping[str, Scores], why_no_choices: str | None, on_bookings: bool = False
) -> Verdict:
    if "choices" in scores:
        return _on_choices(scores["choices"])
    reason = f"The test on real choices did not run: {why_no_choices or 'it was not asked for'}."
    if on_bookings:
        advice = "They are real choices, which the baseline does not see."
        return Verdict("Use the model that learns from the bookings.", [advice, reason])
    if "ranked" not in scores:
        return Verdict(
            "No method can be shown to beat the baseline on this data.",
            [reason, "Keep the baseline until some searches can be tied to their bookings."],
        )
    ranked = scores["ranked"]
    best = ranked.best(percent := ranked.percents[0])
    gain = ranked.gain(best, percent)
    caveat = f"These ranks were made by a model. {reason}"
    if gain.sign <= 0:
        return Verdict("No method beats the baseline on the generated ranks.", [caveat])
    lowers = f"At {percent}% labels it lowers the rank difference by {_with_interval(gain)}."
    return Verdict(
        f"{ALGORITHMS[best].name} beats the baseline on the generated ranks.", [lowers, caveat]
    )


def _with_interval(gain: Interval) -> str:
    digits = 3 if min(map(abs, gain)) >= 0.0005 else 4
    mean, low, high = (f"{value:z.{digits}f}".replace("-", "−") for value in gain)
    return f"{mean} (95% interval {low} to {high})"


def _on_choices(scores: Scores) -> Verdict:
    """Each method is judged once, on its mean over the label percentages."""
    percents = scores.percents
    rivals = {name: scores.overall_gain(name) for p in percents for name in scores.usable(p)[1:]}
    if not rivals:
        return Verdict("Only the baseline was fitted.", _potential(scores))
    winners = [name for name, gain in rivals.items() if gain.sign > 0]
    best = max(winners or rivals, key=lambda name: round(rivals[name].mean, 7))
    name, gain = ALGORITHMS[best].name, rivals[best]
    span = " to ".join(dict.fromkeys(f"{percent}%" for percent in (percents[0], percents[-1])))
    measure = f"the held-out log-likelihood per request by {_with_interval(gain)}"
    if not winners:
        closest = (
            f"With {span} of the labels, the closest is {name}, which changes {measure}. This data "
            "cannot tell that from no gain."
        )
        return Verdict("No method beats the baseline.", [closest, *_potential(scores)])
    sure = scores.overall_gain(best, len(rivals)).sign > 0
    first = next(percent for percent in percents if best in scores.algorithms(percent))
    share = scores.gap_closed(best, first)
    details = [
        f"With {span} of the labels it raises {measure}: the offer that was booked gets "
        f"{math.expm1(gain.mean):.1%} more probability, on average."
        + (
            f" At {first}% it gains {share:.0%} of what all the labels would."
            if share and 0 < share <= 1
            else ""
        ),
        f"That holds up even allowing for the {len(rivals)} methods compared."
        if sure
        else f"Among the {len(rivals)} methods compared, a gain this clear could still be luck.",
    ]
    if best in ("bookings", "auto") and "bookings" in rivals:
        details.append("It uses the table of unmatched bookings, which is more information.")
    headline = f"Use {name}: it {'' if sure else 'probably '}beats the baseline."
    return Verdict(headline, details + _potential(scores))


def _potential(scores: Scores) -> list[str]:
    percent = scores.percents[0]
    if not scores.simulated or "bookings" not in scores.algorithms(percent):
        return []
    return [
        "Bookings from a reservation system would be more information, even with no link to the "
        f"searches. Simulated by unlinking the hidden choices, they add "
        f"{_with_interval(scores.gain('bookings', percent))} at {percent}% of the labels."
    ]
