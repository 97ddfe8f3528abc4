import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import tensketch as ts
from launching import MPIEXEC, mpiexec

pytestmark = pytest.mark.skipif(MPIEXEC is None, reason="there is no mpiexec")


@pytest.mark.parametrize("count", [1, 2, 3])
def test_ranks_give_the_result_of_one_process(count, tmp_path):
    done = mpiexec(
        count, "-m", "mpi4py", Path(__file__).parents[1] / "programs" / "on_ranks.py", tmp_path
    )
    assert (done.returncode, done.stdout.count("passed")) == (0, count), done.stderr


@pytest.mark.parametrize("count", [3, 5])
def test_ranks_that_own_rows_give_the_result_of_one_process(count, tmp_path):
    program = Path(__file__).parents[1] / "programs" / "on_owned_rows.py"
    # Few ranks deal the entries in another way, which is all that they need to show.
    steps = ["tucker_matches_one_process", "more_ranks_than_entries"] if count == 3 else []
    done = mpiexec(count, "-m", "mpi4py", program, tmp_path, *steps)
    assert (done.returncode, done.stdout.count("passed")) == (0, count), done.stderr


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"SLURM_NTASKS": "4"}, "SLURM_NTASKS is 4, but MPI has 1 rank,"),
        ({"MPI4PY_LIBMPI": "absent.so"}, "--mpi needs an MPI library"),
    ],
)
def test_a_launch_that_cannot_share_the_work_is_refused(variables, message, tmp_path):
    (tmp_path / "x.tns").write_text("1 1 1\n2 2 2\n")
    command = [sys.executable, "-m", "tensketch", "cp", tmp_path / "x.tns", "--rank", "1", "--mpi"]
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    if done.returncode == 0 and "MPI4PY_LIBMPI" in variables:
        pytest.skip("this mpi4py is linked to its library")
    assert done.stderr.startswith(f"tensketch: error: {message}")


def test_a_study_is_spread_over_the_ranks(tmp_path):
    done = mpiexec(
        2,
        "-m",
        "mpi4py",
        Path(__file__).parents[1] / "programs" / "study_on_ranks.py",
        tmp_path / "x.npy",
    )
    assert (done.returncode, done.stdout.count("passed")) == (0, 2), done.stderr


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


def test_losses_and_weights_give_the_model_of_one_process():
    done = mpiexec(2, "-m", "mpi4py", Path(__file__).parents[1] / "programs" / "losses_on_ranks.py")
    assert (done.returncode, done.stdout.count("passed")) == (0, 2), done.stderr
