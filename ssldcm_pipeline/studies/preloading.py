"""Imported by the server that workers are forked from, and by nothing else."""

import gc
from importlib import import_module

gc.set_threshold(50_000, 20, 50)  # loading the libraries would trigger hundreds of collections
import_module("ssldcm_pipeline.studies.worker_pool")
import_module("sklearn.mixture")
import_module("ssldcm_pipeline.logit.kernels").aligned(1, 1)  # Numba's first call loads the rest
