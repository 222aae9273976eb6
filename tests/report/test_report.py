"""What the report concludes from given scores, and how it stands in a browser."""

import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import browser, choices, finish, offers, own_study, start
from playwright.sync_api import sync_playwright
from scipy import stats

import ssldcm_pipeline as dcm
from ssldcm_pipeline.models.naming import term_names
from ssldcm_pipeline.report import trees
from ssldcm_pipeline.report.comparison import Scores, ratio
from ssldcm_pipeline.report.findings import findings
from ssldcm_pipeline.report.segments import segments_of
from ssldcm_pipeline.report.verdict import on_methods, verdict
from ssldcm_pipeline.studies.domains.registry import BUILT_IN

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
    ("chosen", "gain", "headline"),
    [
        ({"latent_class": 1.0}, 0.1, "better than a plain logit"),
        ({"baseline": 0.5, "latent_class": 0.5}, 0.015, "about as well"),
        ({"baseline": 1.0}, -0.01, "It is the plain logit"),
    ],
)
def test_the_verdict_is_of_the_saved_model_and_as_sure_as_its_evidence(chosen, gain, headline):
    trials = pd.DataFrame(
        {"gain": [np.nan, gain], "std_error": [np.nan, 0.01]}, ["baseline", "latent_class"]
    )
    model = (
        dcm.Logit("price")
        .estimate(choices(offers(20)))
        .with_details(chosen=chosen, validation=trials)
    )
    answer = verdict(model, None, None, False)
    assert headline in answer.headline and ("Latent" in str(answer)) == ("latent_class" in chosen)


def test_a_method_is_named_only_at_the_percentages_where_it_gains():
    given = scores("choices", "log_likelihood", (10, 40), latent_class=(0, 1), bookings=(0.9, 1))
    given["choices"].values["log_likelihood", "latent_class", 40] += 0.2
    first, second = on_methods(given, None)
    assert first.endswith("Latent classes at 40%.") and "Simulated" in second


def test_the_interval_of_a_ratio_is_where_a_paired_test_does_not_reject():
    random = np.random.default_rng(0)
    gaps = pd.Series(random.normal(0.3, 1, 400)).rename_axis("unit")
    gains = 0.6 * gaps + random.normal(0, 0.3, 400)
    for end in ratio(gains, gaps)[1:]:
        t = stats.ttest_1samp(gains - end * gaps, 0).statistic / np.sqrt(1.5)
        assert 2 * stats.t.sf(abs(t), 399) == pytest.approx(0.05)
    assert (
        ratio(gaps, gaps) == pytest.approx((1, 1, 1), abs=1e-6) and ratio(gains, gaps - 0.3) is None
    )


def test_terms_and_segments_read_as_a_person_would_say_them(hotel_file, tmp_path):
    run = start("hotel", tmp_path, hotel_file)
    data, features = run.value("offers"), run.value("features")
    classes = dcm.LatentClass(
        features.formula, request_features=features.request_features, n_classes=2
    ).estimate(data)
    assert term_names(classes.encoder, {})["C(room)[T.King]"] == "Room: King, against Double"
    found = segments_of(classes, data, BUILT_IN["hotel"])
    assert sorted("book late" in words for words in found.descriptions) == [False, True]
    assert {"Friday", "Saturday"} & set(found.profile["Check-in day"])


def test_no_edge_of_a_tree_meets_a_box():
    level, parents = (
        {0: 0, 1: 1, 2: 1, 3: 2, 4: 2, 5: 3, 6: 3, 7: 3},
        {0: [], 1: [0], 2: [0], 3: [2], 4: [2]},
    )
    across, edges = trees._layout(level, parents | {n: [1, 4] for n in (5, 6, 7)})
    assert all(b[1] - a[1] == 1 for a, b in edges) and ((1, 1), (1, 2)) in edges
    assert np.diff(sorted(x for spot, x in across.items() if spot[1] == 2)).min() > 0.2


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
