"""How kernels are compiled, and where Numba keeps them."""

import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import njit
from numba.core import event

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
_OPTIONS["fastmath"] = {"reassoc", "contract", "nsz"}
_SOURCE = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
_DIGEST = hashlib.sha256(_SOURCE).hexdigest()[:12]


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Numba watches only a kernel's own file, and names its cache after the kernel. So the name
    takes a digest of this whole package, which has all that kernels call."""
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return njit(function, cache=True, **_OPTIONS, **options)
    except RuntimeError:  # no folder can be written to
        return njit(function, **_OPTIONS, **options)


def step(function: Callable[..., Any]) -> Any:
    """Part of a kernel. It allocates nothing, so it can skip reference counting, which would cost
    more than it does."""
    return kernel(function, _nrt=False, forceinline=True)


class _Announcer(event.Listener):
    """Says why the first fit pauses. It hears of everyone's functions, and some have no module."""

    said = False

    def on_start(self, compiling: event.Event) -> None:
        module = getattr(compiling.data["dispatcher"], "__module__", None)
        if not self.said and str(module).startswith(__package__):
            print("ssldcm: compiling the kernels.", file=sys.stderr, flush=True)
            self.said = True

    def on_end(self, compiling: event.Event) -> None:
        return


event.register("numba:compile", _Announcer())
