"""Real MPI jobs, each with a time-out, so that a hang is a failure."""

import os
import shutil
import signal
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest

# Open MPI refuses by default to run as root, or with more ranks than cores.
_ENVIRONMENT = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
_TWO_RANKS = "import sys; from mpi4py import MPI; sys.exit(MPI.COMM_WORLD.Get_size() != 2)"


def _start(program, ranks, command, cwd=None):
    return subprocess.Popen(
        [program, "-n", str(ranks), *map(str, command)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        cwd=cwd,
        env={**os.environ, **_ENVIRONMENT},
    )


def finished(job, timeout=120):
    try:
        stdout, stderr = job.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        job.send_signal(signal.SIGTERM)  # which the launcher passes on to its ranks
        try:
            job.communicate(timeout=10)
        finally:
            job.kill()
        pytest.fail(f"{job.args} hangs: it has not ended after {timeout} s")
    return subprocess.CompletedProcess(job.args, job.returncode, stdout, stderr)


@cache
def _launcher():
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    program = shutil.which("mpiexec", path=search)
    works = program and finished(_start(program, 2, [sys.executable, "-c", _TWO_RANKS])).returncode == 0
    return program if works else None


def started(ranks, *command, cwd=None):
    """A running job. Skips the test where no launcher matches the library of mpi4py."""
    if _launcher() is None:
        pytest.skip('there is no working mpiexec; pip install ".[mpich]" gives one')
    return _start(_launcher(), ranks, command, cwd)


def mpiexec(ranks, *command, cwd=None, timeout=120):
    return finished(started(ranks, *command, cwd=cwd), timeout)
