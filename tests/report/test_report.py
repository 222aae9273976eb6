"""What the report concludes from given scores, and how it stands in a browser."""

import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import browser, finish, offers, own_study, start
from playwright.sync_api import sync_playwright

from ssldcm_pipeline.report.comparison import Scores
from ssldcm_pipeline.report.findings import findings
from ssldcm_pipeline.report.verdict import verdict

WOBBLE = np.array([-1, 1, 0, 1, -1]) * 0.01


def scores(protocol, metric, percents=(10,), **algorithms):
    """Each algorithm is (its difference from the baseline, its seconds)."""
    values = {}
    for name, (difference, seconds) in {"baseline": (0, 0.1), **algorithms}.items():
        for percent in percents:
            values[metric, name, percent] = pd.Series(
                -2 + difference + WOBBLE * (name != "baseline")
            )
            values["seconds", name, percent] = pd.Series([seconds] * 5)
    return {protocol: Scores(protocol, values, simulated=True)}


@pytest.mark.parametrize(
    ("gain", "headline"),
    [(0.1, "Use Auto: it beats"), (0.02, "Use Auto: it probably beats"), (0.01, "No method beats")],
)
def test_the_verdict_is_as_sure_as_the_evidence(gain, headline):
    given = scores("choices", "log_likelihood", auto=(gain, 1), em=(-0.5, 1), bookings=(0.9, 1))
    answer = verdict(given, None)
    assert answer.headline.startswith(headline) and "Simulated" in answer.details[-1]


def test_the_frontier_recommends_the_fastest_of_the_best():
    given = scores("choices", "log_likelihood", em=(0.1, 0.2), cl=(0.3, 1), xcl1=(0.3 + 1e-9, 5))
    given["choices"].values["log_likelihood", "xcl1", 10] += 0.001 - WOBBLE
    assert given["choices"].recommend(10) == ("cl", "xcl1")


@pytest.mark.parametrize(
    ("em", "outcome"), [(0.5, "holds"), (0.0, "too close to call"), (-0.5, "does not hold")]
)
def test_a_finding_is_computed(em, outcome):
    better = dict.fromkeys(["cl", "xcl1", "xcl2"], (0.5, 1))
    first, second, *_ = findings(scores("ranked", "rolik", (10, 20), em=(em, 1), **better), None)
    assert (first.outcome, second.outcome) == (outcome, "not run")


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_in_a_browser_it_is_offline_narrow_and_shows_text_as_text(tmp_path):
    hostile = "<script>document.title='ran'</script>'; DROP TABLE offers; --"
    table = offers(120).assign(room=lambda t: np.where(t["offer"] % 2, hostile, "$x$ {{ 1 }}"))
    folder = tmp_path / 'l\'été "2026" [a]'
    folder.mkdir()
    table.rename(columns={"quality": '=q"x'}).to_csv(data := folder / "<b>&.csv", index=False)
    study = own_study(
        data, formula='price + `=q"x` + C(room)', request_features=["u"], algorithms=["auto"]
    )
    published = finish(start(study, folder / "out"))
    assert "'=q" in (published / "coefficients.csv").read_text()
    with sync_playwright() as playwright:
        page, fetched = browser(playwright).new_page(viewport={"width": 360, "height": 700}), []
        page.on("request", lambda request: fetched.append(request.url))
        page.goto((published / "report.html").as_uri())
        assert hostile in page.inner_text("body") and "<b>&.csv" in page.inner_text("header")
        assert page.locator("script").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        assert page.evaluate("[...document.images].filter(image => image.naturalWidth).length") >= 3
    assert len([url for url in fetched if not url.startswith("data:")]) == 1


def test_a_noisy_loser_is_not_recommended_for_speed():
    given = scores("choices", "log_likelihood", cl=(-0.01, 0.2), auto=(0.05, 1))
    given["choices"].values["log_likelihood", "cl", 10] += 20 * WOBBLE
    assert given["choices"].recommend(10) == ("auto", "auto")
