import sys
from pathlib import Path

from launching import mpiexec


def test_three_ranks_agree_with_one_and_warn_once():
    folder = Path(__file__).parent
    done = mpiexec(3, sys.executable, "-m", "mpi4py", "-m", "dmft_on_ranks", cwd=folder, timeout=300)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("passed") == 3
