"""Where worker processes come from. It imports no library, so that it can go first."""

import multiprocessing
from multiprocessing.context import BaseContext


def worker_context() -> BaseContext:
    """A plain fork would copy our threads' locks. A server imports the libraries once for all, and
    begins now, beside our own imports."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    from multiprocessing import forkserver

    forkserver.set_forkserver_preload(["ssldcm_pipeline.studies.preloading"])
    forkserver.ensure_running()
    return multiprocessing.get_context("forkserver")
