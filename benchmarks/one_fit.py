"""One model by one package, from a DataFrame to standard errors. `peers` runs this for each.

A column `nest` makes it a nested logit, and `person` a mixed one. It imports nothing of ours unless
asked to, so that it also runs in the peers' environment.
"""

import json
import resource
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

DRAWS = 600


def ssldcm(table: pd.DataFrame, terms: list[str]) -> tuple:
    import ssldcm_pipeline as dcm

    formula, customer = " + ".join(terms), "person" if "person" in table else None
    model = dcm.NestedLogit(formula, nests="nest") if "nest" in table else dcm.Logit(formula)
    if customer:
        random = dict.fromkeys(terms, "normal")
        model = dcm.MixedLogit(formula, random=random, draws=DRAWS, sampler="halton", n_starts=1)
    model.fit(dcm.ChoiceData.from_long(table, "request", "chosen", customer=customer))
    return model.log_likelihood_, model.coef_, model.std_errors_


def xlogit(table: pd.DataFrame, terms: list[str]) -> tuple:
    from xlogit import MixedLogit, MultinomialLogit

    model = MixedLogit() if "person" in table else MultinomialLogit()
    columns = {"alts": table["alternative"], "ids": table["request"], "avail": table.get("offered")}
    if "person" in table:
        columns |= {
            "panels": table["person"],
            "randvars": dict.fromkeys(terms, "n"),
            "n_draws": DRAWS,
        }
    model.fit(table[terms], table["chosen"], terms, verbose=0, **columns)
    return model.loglikelihood, model.coeff_[: len(terms)], model.stderr[: len(terms)]


def larch(table: pd.DataFrame, terms: list[str]) -> tuple:
    import larch as lx

    indexed = table.set_index(["request", "alternative"])
    model = lx.Model(lx.Dataset.construct.from_idca(indexed, crack=False), compute_engine="numba")
    model.utility_ca = sum(
        (lx.P(term) * lx.X(term) for term in terms[1:]), lx.P(terms[0]) * lx.X(terms[0])
    )
    model.choice_ca_var = "chosen"
    if "offered" in table:
        model.availability_ca_var = "offered"
    for nest, own in table.groupby("nest")["alternative"] if "nest" in table else ():
        model.graph.new_node(parameter="lam", children=own.unique().tolist(), name=f"nest{nest}")
    result = model.maximize_loglike(quiet=True, stderr=True)
    order = [list(model.pnames).index(term) for term in terms]
    return result.loglike, model.pvals[order], np.asarray(model.pstderr)[order]


def torchdcm(table: pd.DataFrame, terms: list[str]) -> tuple:
    """Its nests cannot share a λ, so it fits one for each."""
    from torchdcm import Beta, ChoiceDataset, NestedLogit, UtilitySpec

    table, spec = table.astype({"alternative": str}), UtilitySpec()
    data = ChoiceDataset.from_long(
        table, obs_id="request", alt_id="alternative", choice="chosen", variables=terms
    )
    for name in table["alternative"].unique():
        spec.utility(name, sum((Beta(t) * t for t in terms[1:]), Beta(terms[0]) * terms[0]))
    nests = {f"n{n}": list(own.unique()) for n, own in table.groupby("nest")["alternative"]}
    result = NestedLogit(spec, nests).fit(data)
    return result.loglike, result.values[: len(terms)], result.bse[: len(terms)]


def resident() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()


def main(package: str, path: str, repeats: str) -> None:
    fit, table = globals()[package], pd.read_parquet(path).copy()
    terms = [name for name in table if name.startswith("x")]
    small = table[table["request"] < table["request"].min() + 300]
    fit(
        small.assign(
            **{t: np.random.default_rng(n).normal(size=len(small)) for n, t in enumerate(terms)}
        ),
        terms,
    )
    Path("/proc/self/clear_refs").write_text("5")  # restart the count of peak memory
    before, times = resident(), []
    for _ in range(int(repeats)):
        start = time.perf_counter()
        log_likelihood, coef, errors = fit(table, terms)
        times.append(time.perf_counter() - start)
        if len(times) == 1:
            peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
    found = {
        "seconds": np.median(times),
        "extra_bytes": peak - before,
        "log_likelihood": float(log_likelihood),
    }
    print(json.dumps(found | {"coef": list(map(float, coef)), "errors": list(map(float, errors))}))


if __name__ == "__main__":
    main(*sys.argv[1:])
