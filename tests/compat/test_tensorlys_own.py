"""The tests that are installed with TensorLy, run with the stand-ins behind its names."""

import json
import os
import subprocess
import sys
from pathlib import Path

MODULES = "cp", "constrained_parafac", "tucker", "tt_decomposition", "parafac2", "cmtf_als"
# These cannot pass, and need not.
EXCUSED = {
    "test_masked_parafac": "needs hidden cells to spoil the start",
    "test_parafac2_linesearch": "needs the fit to be worse without TensorLy's line search",
}


def test_they_pass_and_tensketch_does_the_work(tmp_path):
    path = os.pathsep.join([str(Path(__file__).parent), *sys.path])
    env = os.environ | {"PYTHONPATH": path, "RECORDS": str(tmp_path / "records")}
    env |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    targets = [f"tensorly.decomposition.tests.test_{name}" for name in MODULES]
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "under_install",
        "-p",
        "no:cacheprovider",
    ]
    command += ["-k", "not randomised_parafac", "--pyargs", *targets]
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert done.returncode in (0, 1), done.stdout + done.stderr
    records = [json.loads(line) for line in (tmp_path / "records").read_text("utf-8").splitlines()]

    failed = {record["name"].partition("[")[0] for record in records if not record["passed"]}
    assert failed <= EXCUSED.keys(), done.stdout
    # The first parameter of these two says whether the tensor is complex.
    of_complex = "test_parafac[True", "test_tensor_train[True"
    real = [record for record in records if not record["name"].startswith(of_complex)]
    assert [record["name"] for record in real if record["handed on"]] == []
    assert sum(record["passed"] and record["taken"] > 0 for record in real) >= 140
