"""The cost of one pass, of starting up, and how far the paper's SGD stops from the optimum."""

import sys
import tempfile
import timeit
import warnings
from functools import partial

import numpy as np

import ssldcm_pipeline as dcm
from benchmarks import public, synthetic
from benchmarks.measuring import SSLDCM, measure
from ssldcm_pipeline.logit.design import Likelihood
from ssldcm_pipeline.models.designs import design_for, encoder_for, sample_of

FIRST_FIT = """import pandas, ssldcm_pipeline as dcm
table = pandas.DataFrame({"r": [1, 1, 2, 2], "x": [1, 2, 2, 1], "y": [1, 0, 1, 0]})
dcm.Logit("x").fit(dcm.ChoiceData.from_long(table, "r", "y"))"""


def passes() -> None:
    for size in (18, 180, 1800):
        table, times = synthetic.choices(1_980_000 // size, size, 12), []
        for roles in ({"choice": "chosen"}, {"rank": "rank"}):
            data = dcm.ChoiceData.from_long(table, "request", **roles)
            likelihood = Likelihood(
                design_for(data, encoder_for(data, synthetic.formula(12))), sample_of(data)
            )
            times.append(
                min(timeit.repeat(partial(likelihood, np.full(12, 0.1)), number=1, repeat=9))
            )
        print(f"1.98 million rows in sets of {size}: MNL {times[0]:.3f} s, ranked {times[1]:.3f} s")


def starting() -> None:
    with tempfile.TemporaryDirectory() as cache:
        print(
            "First fit, compiling:",
            measure(sys.executable, "-c", FIRST_FIT, environment={"NUMBA_CACHE_DIR": cache}),
        )
    for name, command in (
        ("First fit", [sys.executable, "-c", FIRST_FIT]),
        ("--help", [*SSLDCM, "--help"]),
    ):
        print(f"{name}: {np.median([measure(*command).seconds for _ in range(5)]):.2f} s")


def sgd() -> None:
    """A star marks the settings that the grid search found."""
    warnings.simplefilter("ignore", dcm.ModelWarning)
    for source in (public.hotels(), public.boeing()):
        data = dcm.ChoiceData.from_long(source.table, "request", "chosen")
        exact = dcm.Logit(source.formula, penalty="auto").fit(data)
        print(f"{source.name}: Newton {exact.log_likelihood_:.1f} in {exact.n_iter_} steps")
        for size, rate in ((40, 0.2), (7, 0.8), (None, None)):
            model = dcm.Logit(
                source.formula, penalty="auto", solver="sgd", step_size=size, sampling_rate=rate
            ).fit(data)
            apart = (np.abs(model.coef_ - exact.coef_) / exact.std_errors_).max()
            print(
                f"  SGD {model.step_size_:g} and {model.sampling_rate_:g}{'' if size else '*'}: "
                f"{model.log_likelihood_:.1f}, up to {apart:.1f} standard errors away"
            )


if __name__ == "__main__":
    passes()
    starting()
    if public.folder().is_dir():
        sgd()
