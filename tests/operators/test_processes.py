"""Behaviour that only a fresh or a second process can show."""

import gc
import multiprocessing
import os
import textwrap
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest
from oracles import distance
from processes import run_python

from imsolve.operators import ParallelBeam
from imsolve.operators.compiled import tasks

pytestmark = pytest.mark.slow

ANGLES = np.linspace(0, 3, 60)


@pytest.mark.parametrize("failure", ["ImportError", "OSError"])
def test_a_broken_astra_only_stops_its_backend(tmp_path, failure):
    (tmp_path / "astra.py").write_text(f"raise {failure}('no library')")
    code = """
        from imsolve.operators import ParallelBeam
        print(ParallelBeam((2, 2), [0], 2)([[1, 2], [3, 4]]))
        try:
            ParallelBeam((2, 2), [0], 2, backend="astra")
        except ImportError as error:
            print(error)
    """
    printed = run_python(code, PYTHONPATH=str(tmp_path))
    assert "[[4. 6.]]" in printed
    assert "pip install astra-toolbox" in printed


def test_used_operators_work_in_a_spawned_process():
    pytest.importorskip("astra")
    x = np.random.default_rng(0).random((16, 16))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for backend in ("native", "astra"):
            A = ParallelBeam((16, 16), ANGLES, 24, backend=backend)
            expected = A(x)
            assert distance(pool.submit(A, x).result(), expected) < 1e-6


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="reads Linux's memory counter")
@pytest.mark.parametrize("backend", ["native", "astra"])
def test_dropped_operators_free_their_memory(backend):
    pytest.importorskip("astra")

    def resident_after(count):
        for _ in range(count):
            ParallelBeam((2, 2), np.linspace(0, 3, 600), 4, backend=backend)(np.ones((2, 2)))
        gc.collect()
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")

    before = resident_after(100)
    assert resident_after(1000) - before < 8e6


@pytest.mark.parametrize("features", ["+avx,+avx2,+fma", ""], ids=["avx2", "no permute"])
def test_other_processors_give_the_same_projections(features, tmp_path, capsys):
    from imsolve.operators.compiled.simd import HAS_PERMUTE, LANES

    if not HAS_PERMUTE:
        pytest.skip("this processor cannot run the other code paths")
    if features and LANES == 8:
        pytest.skip("all other tests take this path here")
    code = """
        import numpy as np
        from imsolve.operators import FanBeam
        A = FanBeam((37, 50), np.linspace(0, 6, 40), 150, 0.9, 60, 100, store=False)
        y = A(np.random.default_rng(0).random(A.in_shape))
        print(*np.concatenate([y.ravel(), A.adjoint(y).ravel() / 100, A.fbp(y).ravel()]))
    """
    other = run_python(
        code, NUMBA_CPU_NAME="x86-64", NUMBA_CPU_FEATURES=features, NUMBA_CACHE_DIR=str(tmp_path)
    )
    exec(textwrap.dedent(code), {})
    assert distance(other.split(), capsys.readouterr().out.split()) < 1e-5


def test_a_cached_kernel_follows_the_file_that_it_inlines(tmp_path):
    head = "from imsolve.operators.compiled.jit import serial\n"
    (tmp_path / "outer.py").write_text(head + "from inner import inner\n@serial\ndef outer(): return inner()")
    code = "from outer import outer; print(outer(), len(outer.stats.cache_hits))"
    printed = []
    for value in (1, 1, 22):
        (tmp_path / "inner.py").write_text(head + f"@serial\ndef inner(): return {value}")
        printed.append(run_python(code, PYTHONPATH=str(tmp_path)).strip())
    assert printed == ["1 0", "1 1", "22 0"]


@pytest.mark.usefixtures("two_threads")
def test_launched_tasks_all_run_and_a_failed_one_is_an_error():
    @numba.njit
    def task(number, out, sizes):
        out[number] += len(np.empty(sizes[number]))

    launch, out = tasks.launcher(task), np.zeros(5)
    kernel = numba.njit(lambda loop, out, sizes: launch(loop, len(out), (out, sizes)))
    tasks.run(kernel, out, np.arange(5))
    assert kernel(0, out, np.arange(5)) and out.tolist() == [0, 2, 4, 6, 8]
    with pytest.raises(MemoryError):
        tasks.run(kernel, out, np.arange(5) - 1)
