"""Starting a program on several ranks."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

BESIDE_PYTHON = shutil.which("mpiexec", path=os.path.dirname(sys.executable))
MPIEXEC = os.environ.get("MPIEXEC") or BESIDE_PYTHON or shutil.which("mpiexec")


def mpiexec(count, *arguments, **options):
    paths = [str(Path(__file__).parent), *filter(None, [os.environ.get("PYTHONPATH")])]
    command = [MPIEXEC, "-n", str(count), sys.executable, *map(str, arguments)]
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(paths),
        "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
        "OMPI_MCA_mpi_yield_when_idle": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
    }
    return subprocess.run(
        command, env=environment, capture_output=True, text=True, timeout=400, **options
    )
