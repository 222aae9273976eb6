"""Where worker processes come from. It imports no library, so that it can go first."""

import multiprocessing
import os
import signal
import sys
import threading
from contextlib import ExitStack
from multiprocessing.context import BaseContext


def worker_context() -> BaseContext:
    """A plain fork would copy our threads' locks. A server imports the libraries once for all, and
    begins now, beside our own imports."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    from multiprocessing import forkserver

    forkserver.set_forkserver_preload(["ssldcm_pipeline.studies.preloading"])
    # The server inherits these. It must import what we would, not files of the working folder,
    # and leave Ctrl-C to us.
    path = {"PYTHONSAFEPATH": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
    with ExitStack() as undo:
        undo.callback(os.environ.update, {n: os.environ[n] for n in path if n in os.environ})
        for name, value in path.items():
            os.environ[name] = value
            undo.callback(os.environ.pop, name)
        if threading.current_thread() is threading.main_thread():
            undo.callback(
                signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.SIG_IGN)
            )
        try:
            forkserver.ensure_running()
        except OSError:  # its socket's path is too long, say
            return multiprocessing.get_context("spawn")
    return multiprocessing.get_context("forkserver")
