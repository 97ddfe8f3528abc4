"""The ranks that a command was launched with."""

import os
from typing import Any

from .._base.checks import warn


def world() -> Any:
    """MPI's world communicator, once it is known to hold the whole job."""
    try:
        from mpi4py import MPI
    except ImportError as error:
        if error.name == "mpi4py":
            raise ImportError(
                "--mpi needs mpi4py: install tensketch with its extra, [mpi]"
            ) from None
        raise _no_library(error) from None
    except RuntimeError as error:  # what mpi4py's wheels raise
        raise _no_library(error) from None
    ranks, tasks = MPI.COMM_WORLD.Get_size(), os.environ.get("SLURM_NTASKS", "")
    if tasks.isdecimal() and int(tasks) != ranks:
        found = f"SLURM_NTASKS is {tasks}, but MPI has {ranks} rank{'s' * (ranks > 1)}"
        if ranks == 1:
            raise ValueError(
                f"{found}, so each task would do the whole job alone; start it with mpiexec, or "
                "with the --mpi= of srun that suits the MPI library (see srun --mpi=list)"
            )
        warn(found)  # mpiexec may be asked for any number of ranks within an allocation
    return MPI.COMM_WORLD


def _no_library(error: Exception) -> ImportError:
    return ImportError(
        "--mpi needs an MPI library: load your cluster's, or `pip install mpich`; "
        f"mpi4py says: {error}"
    )
