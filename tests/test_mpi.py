import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import tensketch as ts

MPIEXEC = shutil.which("mpiexec", path=os.path.dirname(sys.executable)) or shutil.which("mpiexec")
pytestmark = pytest.mark.skipif(MPIEXEC is None, reason="there is no mpiexec")


def mpiexec(count, *arguments, **options):
    paths = [str(Path(__file__).parent), *filter(None, [os.environ.get("PYTHONPATH")])]
    command = [MPIEXEC, "-n", str(count), sys.executable, *map(str, arguments)]
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(paths),
        "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
    }
    return subprocess.run(
        command, env=environment, capture_output=True, text=True, timeout=400, **options
    )


@pytest.mark.parametrize("count", [1, 2, 3])
def test_ranks_give_the_result_of_one_process(count, tmp_path):
    done = mpiexec(
        count, "-m", "mpi4py", Path(__file__).parent / "programs" / "on_ranks.py", tmp_path
    )
    assert (done.returncode, done.stdout.count("passed")) == (0, count), done.stderr


def test_the_command(tmp_path):
    x, path = ts.datasets.flights(), tmp_path / "x.tns"
    ts.write(path, x)
    flags = "-m", "tensketch", "tucker", path, "--mpi", "--rank", 3, "--seed", 0, "--json"
    done = mpiexec(2, *flags, "-o", tmp_path / "m.npz")
    assert json.loads(done.stdout)["error"] == pytest.approx(
        ts.tucker(x, 3, seed=0).report.error, rel=1e-5
    )
    assert ts.load(tmp_path / "m.npz").rank == (3, 3, 3, 3)
    failed = mpiexec(2, *flags, "-o", tmp_path / "missing" / "m.npz")
    assert (failed.returncode, failed.stderr.count("tensketch: error")) == (1, 1)
