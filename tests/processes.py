"""Run code in a fresh process, and watch a job that runs in another."""

import os
import subprocess
import sys
import textwrap
import time


def run_python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def finished(out):
    return {
        path.name: path.stat().st_mtime_ns for path in out.with_name(f"{out.name}.partial").glob("slab-*.npz")
    }


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)
