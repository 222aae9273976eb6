"""Workers that read their own Parquet files give what one machine gives from a DataFrame."""

import os
import pickle
import signal
from functools import partial

import numpy as np
import pandas as pd
import pytest

import ssldcm_pipeline as dcm
from benchmarks.synthetic import DEMAND, searches
from ssldcm_pipeline import parallel
from ssldcm_pipeline.choices import data as choice_data
from ssldcm_pipeline.choices import table as tables
from ssldcm_pipeline.choices.spread import keyed, reading
from ssldcm_pipeline.logit import newton

pytestmark = pytest.mark.filterwarnings("ignore::ssldcm_pipeline.ModelWarning")
LOG = searches(0, markets=6, lam=0.7).assign(
    person=lambda t: t["search"] % 700,
    weight=lambda t: 0.5 + (t["search"] % 7) / 3 + (t["search"] > 2000),
    cabin=lambda t: np.where(t["search"] > 3000, "new", np.where(t["flight"] % 3, "Y", "J")),
    linked=lambda t: t["bought"].where(
        t.groupby("search")["bought"].transform("max") > t["search"] % 3
    ),
    known=lambda t: t["bought"].where(t["search"] % 5 == 0),
    departs=20,
)
SOLD = LOG.query("bought == 1")[["day", "flight"]]
REST = LOG.query("bought == 1 and known != 1")[["day", "flight"]]
TIMED = {"product": "flight", "time": "day", "deadline": "departs"}
BY_PRICE = "price + delay | flight"


def written(table, folder, files=5):
    """The cuts fall inside requests."""
    for number, rows in enumerate(
        np.array_split(np.arange(len(table)), np.arange(1, files) * (len(table) // files + 3))
    ):
        table.iloc[rows].to_parquet(folder / f"{number}.parquet", row_group_size=2500)
    return folder


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return written(LOG, tmp_path_factory.mktemp("log"))


@pytest.fixture
def cluster(workers, monkeypatch):
    """In which this machine cannot read a table."""
    workers.wait_for_workers(2)
    monkeypatch.setattr(keyed, "AT_ONCE", 2000)
    load = choice_data.load_table

    def only_frames(source, *given):
        assert isinstance(source, pd.DataFrame)
        return load(source, *given)

    monkeypatch.setattr(choice_data, "load_table", only_frames)
    with dcm.cluster(workers.scheduler.address):
        yield workers


def read(source, choice="bought", **roles):
    return dcm.ChoiceData.from_long(source, "search", choice, outside_option=True, **roles)


def assert_same(one, other):
    for name in ("coef_", "std_errors_"):
        pd.testing.assert_series_equal(getattr(one, name), getattr(other, name), rtol=1e-6)
    assert one.notes_ == other.notes_ and one.model_.remarks == other.model_.remarks
    assert one.model_.ranges == other.model_.ranges
    assert str(one.summary()) == str(other.summary())


@pytest.mark.parametrize(
    "model, roles, bookings",
    [
        (dcm.Logit(f"{DEMAND} + cabin"), {}, None),
        (dcm.Logit(DEMAND, covariance="robust", penalty="auto"), {"weight": "weight"}, None),
        (dcm.Logit(DEMAND), {"customer": "person"}, None),
        (dcm.Logit(DEMAND), TIMED, None),
        (dcm.Logit(BY_PRICE), TIMED | {"customer": "person"}, None),
        (dcm.NestedLogit(DEMAND, nests="stops"), {}, None),
        (
            dcm.BookingsLogit(DEMAND),
            {"choice": None},
            SOLD.assign(day=SOLD["day"] + (SOLD.index % 99 == 0) * 50),
        ),
        (dcm.BookingsLogit(DEMAND, cluster="market"), {"choice": "known"}, REST),
        (dcm.BookingsLogit(DEMAND, log_share=0.5), {"choice": "linked", "weight": "weight"}, SOLD),
        (dcm.BookingsLogit(BY_PRICE, match=["day", "flight"]), TIMED | {"choice": None}, SOLD),
    ],
)
def test_a_fit_equals_the_local_one(cluster, folder, model, roles, bookings):
    given = () if bookings is None else (bookings,)
    data, here = read(folder, **roles), read(LOG, **roles)
    assert repr(data) == repr(here)
    assert_same(model.around(model.estimate(data, *given)), model.fit(here, *given))


@pytest.mark.parametrize("ids", [int, str])
def test_shuffled_requests_are_joined_and_count_once(cluster, tmp_path, ids):
    table = LOG.sample(frac=1, random_state=0).astype({"search": ids})
    data = read(written(table, tmp_path))
    assert (len(data), data.n_rows) == (3600, len(LOG))
    assert_same(dcm.Logit(DEMAND).fit(data), dcm.Logit(DEMAND).fit(read(LOG)))


def test_a_bad_cell_is_found_by_file_and_line(cluster, tmp_path):
    data = read(written(LOG.assign(price=LOG["price"].mask(LOG.index == 28_000)), tmp_path))
    with pytest.raises(dcm.InputError, match=r'"price" is empty .* 4\.parquet, line 4949'):
        dcm.Logit(DEMAND).fit(data)


def test_a_killed_worker_costs_only_its_own_files_and_changes_no_bit(cluster, folder, monkeypatch):
    def fit():
        return dcm.BookingsLogit(BY_PRICE).fit(read(folder, None), SOLD)

    def step_and_kill(*arguments):
        if not killed:
            killed.append(min(cluster.run(os.getpid).values()))
            os.kill(killed[0], signal.SIGKILL)
        return ascent(*arguments)

    calm, ascent, killed = fit(), newton._ascent, []
    monkeypatch.setattr(newton, "_ascent", step_and_kill)
    before = reads(cluster)
    disturbed = fit()
    assert killed and [*disturbed.coef_, *disturbed.std_errors_] == [*calm.coef_, *calm.std_errors_]
    assert reads(cluster) == before + 2 + 1


def reads(client):
    def count(dask_scheduler):
        return dask_scheduler.task_prefixes["read"].state_counts["memory"]

    return client.run_on_scheduler(count)


def test_a_pass_sends_as_much_for_any_number_of_rows(cluster, tmp_path, monkeypatch):
    workers, sizes = parallel.remote.get(), []
    submit = workers.client.submit

    def counted(perform, call, *needs, **how):
        sizes[-1] += [len(pickle.dumps(call))] * (call.function.__name__ == "_evaluate")
        return submit(perform, call, *needs, **how)

    monkeypatch.setattr(workers.client, "submit", counted)
    for rows in (8000, len(LOG)):
        sizes.append([])
        (own := tmp_path / str(rows)).mkdir()
        dcm.Logit(DEMAND).fit(read(written(LOG[:rows], own)))
    assert max(sizes[0]) == max(sizes[1]) < 1000


def test_whatever_needs_the_rows_here_reads_them(workers, folder, monkeypatch):
    expected = dcm.EM(DEMAND).fit(here := read(LOG, "known"))
    with dcm.cluster(workers.scheduler.address):
        data, later = read(folder, "known"), read(folder, "known")
        np.testing.assert_allclose(dcm.EM(DEMAND).fit(data).coef_, expected.coef_)
        monkeypatch.setattr(reading, "MOST_SPLIT", 0)
        assert "split between files" in read(folder).notes[-1]
        monkeypatch.setattr(type(parallel.remote.get()), "seeing", lambda *_: 0)
        assert "do not see" in read(folder).notes[-1]
    assert_same(dcm.Logit(DEMAND).fit(later), dcm.Logit(DEMAND).fit(here))
    for own in (data, pickle.loads(pickle.dumps(later))):
        np.testing.assert_allclose(expected.predict_proba(own), expected.predict_proba(here))


def test_a_share_that_cannot_stand_alone_changes_no_label(workers, tmp_path, monkeypatch):
    search, offer = np.divmod(np.arange(3000), 3)
    table = pd.DataFrame({"search": search, "offer": offer, "pick": search % 3 * (search < 500)})
    table["shown"] = search < 500
    for number in (0, 1):
        table[1500 * number :][:1500].to_parquet(tmp_path / f"{number}.parquet")
    monkeypatch.setattr(tables, "BLOCK_ROWS", 1500)
    named = partial(dcm.ChoiceData.from_long, tmp_path, "search", "pick", alternative="offer")
    for address in (None, workers.scheduler.address):
        with dcm.cluster(address):
            assert (named().n_labeled, named(available="shown").n_labeled) == (1000, 500)
