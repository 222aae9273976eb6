"""Imported by the server that workers are forked from, and by nothing else."""

import gc
from importlib import import_module

gc.disable()  # the libraries' objects last to the end, so looking through them is a waste
import_module("ssldcm_pipeline.studies.worker_pool")
import_module("ssldcm_pipeline.logit.kernels").aligned(1, 1)  # Numba's first call loads the rest
gc.freeze()
gc.set_threshold(50_000, 20, 50)
gc.enable()
