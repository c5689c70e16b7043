import gc
import os
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, settings

from imsolve.cli.main import main
from imsolve.operators import FanBeam

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="module", autouse=True)
def _frozen_heap():
    """Or the collector would walk all imported libraries and compiled kernels again and again."""
    gc.freeze()


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets that docs/how-to/development.md lists."""
    folder = os.environ.get("IMSOLVE_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("IMSOLVE_TEST_DATA does not name the folder of public test data")
    return Path(folder)


@pytest.fixture(scope="session")
def reference(data):
    """The reference CT problem: (operator, arrays)."""
    path = data.parent / "reference" / "ct_head.npz"
    if not path.exists():
        pytest.skip("there is no reference/ct_head.npz beside IMSOLVE_TEST_DATA")
    arrays = dict(np.load(path))
    lengths = [arrays[name] for name in ("detector_spacing", "source_origin", "source_detector")]
    return FanBeam(arrays["truth"].shape, arrays["angles"], arrays["sinogram"].shape[1], *lengths), arrays


@pytest.fixture(scope="module")
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.fixture
def no_preview(monkeypatch):
    """Drawing the preview takes most of a tiny run, so tests that make many runs go without."""
    monkeypatch.setattr("imsolve.ct.execute.results.write_preview", lambda *arguments: None)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run the `imsolve` command in an empty folder; return its output, or its error if it should fail."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, fails=False):
        code = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert (code != 0) == fails, printed.err
        return printed.err if fails else printed.out

    return run
