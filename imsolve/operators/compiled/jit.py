"""Compile kernels, cache them on disk, and run them safely from any thread or process."""

from __future__ import annotations

import functools
import gc
import hashlib
import math
import multiprocessing
import os
import threading
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import torch
from numba.core.compiler import Compiler
from numba.extending import is_jitted

from ...base.notices import LOGGER
from ..following import asks

# NaN and infinity must survive a kernel, or a diverging run would go unnoticed.
_REORDERING = {"contract", "reassoc", "arcp", "nsz"}
ONLY_PRANGE = dict.fromkeys(
    ("comprehension", "reduction", "inplace_binop", "setitem", "numpy", "stencil", "fusion"), False
)
_FORKED_WITHOUT_EXEC = 0x40  # Linux's PF_FORKNOEXEC.


class _AnnouncingCompiler(Compiler):
    """Numba makes one only for a kernel that is not in its cache."""

    announced = False

    def __init__(self, *arguments: Any, **options: Any) -> None:
        if not _AnnouncingCompiler.announced:
            _AnnouncingCompiler.announced = True
            LOGGER.warning(
                "imsolve: compiling kernels for this processor; that takes some seconds, on first use only"
            )
        super().__init__(*arguments, **options)

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        """Compile with the garbage collector paused, since it would walk all of torch's objects again and
        again.
        """
        collects = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if collects:
                gc.enable()


@functools.cache
def _digest(folder: Path) -> bytes:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))).digest()


def _stamp(function: Callable[..., Any]) -> str:
    """Return a stamp that changes with the source in a kernel's folder, in this one, and in those of the
    kernels that it imports.
    """
    imported = [value.py_func for value in function.__globals__.values() if is_jitted(value)]
    folders = {Path(each.__code__.co_filename).parent for each in (function, _stamp, *imported)}
    return hashlib.sha256(b"".join(sorted(map(_digest, folders)))).hexdigest()[:8]


def serial(
    function: Callable[..., Any],
    *,
    exact: bool = False,
    parallel: bool = False,
    inline: bool = False,
    is_helper: bool = False,
) -> Any:
    """Compile `function` on first use. `exact` keeps the floating-point operations as written."""
    # Numba names cache files by this. By itself it would miss an update to the other files that it inlines.
    function.__qualname__ += "_" + _stamp(function)
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": False if exact else _REORDERING,
        "parallel": dict(ONLY_PRANGE) if parallel else False,
        "forceinline": inline,
        "no_cfunc_wrapper": True,
        "no_cpython_wrapper": is_helper,
        "pipeline_class": _AnnouncingCompiler,
    }
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # Numba found no writable folder for its cache.
        return numba.njit(function, **options)


def exact(function: Callable[..., Any]) -> Any:
    """Compile as `serial` does, but keep the rounding, which another kernel must reproduce."""
    return serial(function, exact=True)


def helper(function: Callable[..., Any]) -> Any:
    """Compile as `exact` does, for a function that only kernels call.

    That is quicker, and Python must not call it.
    """
    return serial(function, exact=True, is_helper=True)


def loop(function: Callable[..., Any]) -> Any:
    """Compile as `helper` does, but allow sums to be reordered."""
    return serial(function, is_helper=True)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile as `helper` does, and inline a short loop whose call would cost as much as its work."""
    return serial(function, exact=True, inline=True, is_helper=True)


class _Pool:
    """The state of Numba's thread pool in this process."""

    started = False
    usable = True
    lock = threading.Lock()

    @classmethod
    def start(cls) -> None:
        # Starting the pool resets the OpenMP thread count, which torch shares.
        threads = torch.get_num_threads()
        numba.get_num_threads()
        if torch.get_num_threads() != threads:
            torch.set_num_threads(threads)
        cls.started = True

    @classmethod
    def abandon(cls) -> None:
        """Give up the pool in a forked child.

        OpenMP's threads do not survive a fork, and the child would wait for them for ever.
        """
        cls.usable = False
        torch.set_num_threads(1)


def _was_forked() -> bool:
    """Return whether this process is a fork that has started no new program since."""
    try:
        flags = Path("/proc/self/stat").read_text().rpartition(")")[2].split()[6]
        return bool(int(flags) & _FORKED_WITHOUT_EXEC)
    except (OSError, IndexError, ValueError):
        return multiprocessing.parent_process() is not None and multiprocessing.get_start_method() == "fork"


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_Pool.abandon)
    if _was_forked():
        _Pool.abandon()


class threaded:
    """Compile a kernel whose `prange` loops run on `torch.get_num_threads()` threads.

    OpenMP's pool does not survive a fork, and Numba's fallback pool aborts when two threads enter
    it. A forked child, or a caller that finds the pool busy, therefore runs a serial twin.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        twin = types.FunctionType(function.__code__, function.__globals__, function.__name__)
        twin.__qualname__ = function.__qualname__ + "_serial"
        self._parallel = serial(function, parallel=True)
        self._serial = serial(twin)

    def __call__(self, *arguments: Any) -> Any:
        return on_threads(lambda: self._parallel(*arguments), lambda: self._serial(*arguments))


def on_threads(parallel: Callable[[], Any], alone: Callable[[], Any]) -> Any:
    """Call `parallel()` with the pool at `torch.get_num_threads()` threads; or `alone()` if the pool cannot
    be had.
    """
    if not (_Pool.usable and _Pool.lock.acquire(blocking=False)):
        return alone()
    try:
        if not _Pool.started:
            _Pool.start()
        threads, available = torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS
        if threads >= available:
            return parallel()
        previous = numba.get_num_threads()
        numba.set_num_threads(threads)
        try:
            return parallel()
        finally:
            numba.set_num_threads(previous)
    finally:
        _Pool.lock.release()


def parts_for(items: int, threads: int) -> int:
    """Return the fewest parts to cut each item into, so that all threads get equally many."""
    return threads // math.gcd(threads, items)


def kernels_apply(*values: torch.Tensor | float | None) -> bool:
    """Return whether a kernel may replace the torch path: all on the CPU, and no gradient to record."""
    for value in values:
        if isinstance(value, torch.Tensor) and (not value.is_cpu or asks(value)):
            return False
    return True


def host_array(tensor: torch.Tensor) -> Any:
    """Return a C-contiguous NumPy view of `tensor`, so that each kernel compiles for one layout only."""
    is_plain = tensor.is_cpu and not tensor.requires_grad and not tensor.is_neg()
    return tensor.contiguous().numpy(force=not is_plain)
