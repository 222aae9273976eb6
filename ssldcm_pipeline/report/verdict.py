"""The report's opening answer, in plain words."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from ssldcm_pipeline.report.comparison import Interval, Scores
from ssldcm_pipeline.report.wording import ALGORITHMS


class Verdict(NamedTuple):
    headline: str
    details: list[str]


def verdict(scores: Mapping[str, Scores], why_no_choices: str | None) -> Verdict:
    if "choices" in scores:
        return _on_choices(scores["choices"])
    reason = f"The test on real choices did not run: {why_no_choices or 'it was not asked for'}."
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
    return f"{gain.mean:.3f} (95% interval {gain.low:.3f} to {gain.high:.3f})".replace("-", "−")


def _on_choices(scores: Scores) -> Verdict:
    """Judged at the lowest percentage where anything clearly gains."""
    rivals = {p: [n for n in scores.usable(p) if n != "baseline"] for p in scores.percents}
    winners = {p: [n for n in names if scores.gain(n, p).sign > 0] for p, names in rivals.items()}
    winning = [percent for percent, names in winners.items() if names]
    percent = (winning or scores.percents)[0]
    if not rivals[percent]:
        return Verdict("Only the baseline was fitted.", _potential(scores))
    best = scores.best(percent, winners[percent] or rivals[percent])
    name, gain = ALGORITHMS[best].name, scores.gain(best, percent)
    if not winning:
        closest = (
            f"With {percent}% of the labels, the closest is {name}, which changes the held-out "
            f"log-likelihood per request by {_with_interval(gain)}. No method's interval is above "
            "zero at any label percentage."
        )
        return Verdict(
            "No method beats the baseline. Use the baseline.", [closest, *_potential(scores)]
        )
    tried = sum(map(len, rivals.values()))
    clear = [p for p in scores.percents if best in winners[p]]
    sure = any(scores.gain(best, p, tried).sign > 0 for p in clear)
    share = scores.gap_closed(best, percent)
    details = [
        f"With {percent}% of the labels it raises the held-out log-likelihood per request by "
        f"{_with_interval(gain)}: the offer that was booked gets {math.expm1(gain.mean):.1%} more "
        "probability, on average."
        + (
            ""
            if share is None
            else f" That is {share:.0%} of what having all the labels would add."
        ),
        f"The gain is clear at {len(clear)} of the {len(scores.percents)} label percentages "
        f"({', '.join(f'{p}%' for p in clear)}). "
        + (
            f"It holds up even allowing for the {tried} comparisons made."
            if sure
            else f"Among the {tried} comparisons made, a gain this clear could still be luck."
        ),
    ]
    if best in ("bookings", "auto") and "bookings" in rivals[percent]:
        details.append("It uses the table of unmatched bookings, which is more information.")
    headline = (
        f"Use {name}: it beats the baseline."
        if sure
        else f"Use {name}: it probably beats the baseline."
    )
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
