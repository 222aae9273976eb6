"""In someone else's process and machine."""

import os
import shutil
import subprocess
import sys

import pytest
from helpers import ROOT

from ssldcm_pipeline.storage.database import connect
from ssldcm_pipeline.storage.machine import total_memory
from ssldcm_pipeline.storage.scratch import clear_abandoned


def python(code, folder=None, **environment):
    command = [sys.executable, "-c", code]
    done = subprocess.run(
        command, cwd=folder, env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode in (0, -9), done.stderr
    return done.stdout.strip()


@pytest.fixture
def kernels(tmp_path):
    """A package with a kernel in one file that calls a step in another."""
    (folder := tmp_path / "toy").mkdir()
    shutil.copy(ROOT / "ssldcm_pipeline/logit/compiling.py", folder)
    (folder / "steps.py").write_text("from .compiling import step\n@step\ndef one(): return 1\n")
    (folder / "main.py").write_text(
        "from .compiling import kernel\nfrom .steps import one\n@kernel\ndef f(): return one()\n"
    )
    return folder


CALL = "from toy.main import f; print(f(), len(f.stats.cache_hits))"


def test_the_cache_follows_every_file_that_a_kernel_uses(kernels):
    assert [python(CALL, kernels.parent) for _ in range(2)] == ["1 0", "1 1"]
    (kernels / "steps.py").write_text((kernels / "steps.py").read_text().replace("1", "22"))
    assert python(CALL, kernels.parent) == "22 0"


def test_kernels_compile_with_nowhere_to_keep_them(kernels):
    (blocked := kernels / "__pycache__").write_text("a file, so that no folder can be made")
    places = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    assert python(CALL, kernels.parent, **places) == "1 0"


def test_a_users_own_function_compiles():
    code = "import numba, ssldcm_pipeline.logit.compiling; exec('def f(): return 3', own := {})"
    assert python(f"{code}; print(numba.njit(own['f'])())") == "3"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_scratch_outlasts_a_fork_and_not_a_kill():
    begin = "import os, sys; from ssldcm_pipeline.storage.scratch import Scratch; s = Scratch(); "
    assert python(begin + "os.fork() or sys.exit(); os.wait(); print(s.path.exists())") == "True"
    left = python(begin + "print(s.path, flush=True); os.kill(os.getpid(), 9)")
    clear_abandoned()
    assert "ssldcm-" in left and not os.path.exists(left)


@pytest.mark.parametrize(
    ("group", "file"),
    [("0::/pod/box", "pod/memory.max"), ("4:memory:/box", "memory/box/memory.limit_in_bytes")],
)
def test_a_containers_memory_limit_counts(tmp_path, group, file):
    for name, text in (("proc/self/cgroup", group), (f"sys/fs/cgroup/{file}", "123456789")):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert total_memory(tmp_path) == 123456789


def test_duckdb_keeps_to_the_threads_allowed(monkeypatch):
    monkeypatch.setenv("SSLDCM_THREADS", "1")
    with connect() as db:
        assert db.sql("SELECT current_setting('threads')").fetchall() == [(1,)]
