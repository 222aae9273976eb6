"""What latent classes add to a pooled logit on the real hotels, by the share of labels kept."""

import time
import warnings

import numpy as np

import ssldcm_pipeline as dcm
from benchmarks import gains, public

SPLITS = 10


def main() -> None:
    warnings.simplefilter("ignore", dcm.ModelWarning)
    hotels = public.hotels()
    data = dcm.ChoiceData.from_long(hotels.table, "request", "chosen")
    for share in (0.05, 0.1, 0.2, 0.3, 0.6, 1):
        found, seconds = [], []
        for seed in range(SPLITS):
            test, full, _ = gains.split(hotels, data, random := np.random.default_rng(seed))
            train = full.hide_labels(random.permutation(len(full)) >= share * len(full))
            pooled = dcm.Logit(hotels.formula, penalty="auto").fit(train)
            classes = dcm.LatentClass(hotels.formula, request_features=hotels.request_features)
            start = time.perf_counter()
            classes.fit(train)
            seconds.append(time.perf_counter() - start)
            found.append(classes.score(test) - pooled.score(test))
        error = np.std(found, ddof=1) / np.sqrt(SPLITS)
        print(f"{share:.0%}: {np.mean(found):+.3f} ± {error:.3f}, in {np.median(seconds):.2f} s")


if __name__ == "__main__":
    main()
