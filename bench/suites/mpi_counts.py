"""What a rank holds, sends and solves. These are counts, so the ranks may outnumber the cores."""

import os
import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

import tensketch as ts
from harness import Figures, Settings, isolated, memory_in_use, print_header, print_row
from real_tensors import frostt_file
from tensketch._decompose import driver as call
from tensketch._runtime.mpi import MpiProcesses, Parcel

RANK = 10
COUNTS = (1, 2, 4, 8, 16)
TENSORS = ("trigrams", "graph")
JOBS = {
    "tucker": (ts.tucker, {}),
    "cp": (ts.cp, {}),
    "poisson": (ts.cp, {"loss": "poisson", "max_sweeps": 3}),
    "gaps": (ts.cp, {"ridge": 1e-3, "max_sweeps": 3}),
}
# A rank that waits gives up its core, under MPICH and under Open MPI.
YIELDING = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1", "OMPI_MCA_mpi_yield_when_idle": "1"}


def pickled_size(item: Any) -> int:
    label = Parcel.of(item).label
    return len(label) if isinstance(label, bytes) else sum(label)


def counting() -> Counter[str]:
    """Counts the bytes that this rank hands to MPI, by the kind of step."""
    sent: Counter[str] = Counter()
    sizes = {
        "sum": lambda array: array.nbytes,
        "largest": lambda array: array.nbytes,
        "gather": pickled_size,
        "broadcast": pickled_size,
        "swap": lambda lists, _: sum(array.nbytes for arrays in lists for array in arrays),
    }

    def count(name: str) -> None:
        step = getattr(MpiProcesses, name)

        def counted(self: MpiProcesses, *arguments: Any) -> Any:
            sent[name] += sizes[name](*arguments)
            return step(self, *arguments)

        setattr(MpiProcesses, name, counted)

    for name in sizes:
        count(name)
    return sent


def _watching_the_source(facts: Figures) -> None:
    build = call._opened

    def watched(*arguments: Any) -> Any:
        opened = build(*arguments)
        source = opened[0].source
        # An observation may be held once for each mode, and any other entry is held once.
        held = source._values if hasattr(source, "lists") else source.entry_list().values
        facts["entries"], facts["slices"] = len(held), sum(source.extents)
        facts["rows"] = sum(len(source.slices(mode)) for mode in range(len(source.shape)))
        return opened

    call._opened = watched


def work(job: str, path: str, folder: str, seed: int) -> Figures | None:
    """Memory is what is resident, less what was before the file was read."""
    from mpi4py import MPI

    comm, (fit, options) = MPI.COMM_WORLD, JOBS[job]
    fit(ts.SparseTensor([[comm.rank]] * 3, [1.0], (comm.size,) * 3), 1, comm=comm)
    interpreter, facts, steps = memory_in_use("VmRSS"), {}, []
    x, sent = ts.read(path, comm=comm, missing=job == "gaps"), counting()
    _watching_the_source(facts)

    def note(step: ts.Progress) -> None:
        if step.stage == "sweep":
            resident, peak = (memory_in_use(field) - interpreter for field in ("VmRSS", "VmHWM"))
            steps.append((sent.total(), resident, peak))
            Path("/proc/self/clear_refs").write_text("5")  # which starts the peak afresh

    model = fit(x, RANK, seed=seed, comm=comm, progress=note, **options)
    mine = facts | {"memory": max(resident for _, resident, _ in steps)}
    error, saved = model.report.error, Path(folder, "model.npz")
    if comm.rank == 0:
        model.save(saved)
    del model  # which is whole, and would count as memory of the next fit
    if job == "tucker":  # which may end after one sweep, and the counts lie between two
        steps.clear()
        fit(x, RANK, seed=seed, max_sweeps=2, tol=0, comm=comm, progress=note)
    mine["sent"] = min(np.diff([total for total, _, _ in steps]))
    mine["peak"] = max(peak for _, _, peak in steps[1:])
    everyone = comm.gather(mine)
    if everyone is None:
        return None
    whole = ts.read(path, missing=job == "gaps")
    most = {name: float(max(theirs[name] for theirs in everyone)) for name in mine}
    return most | {"nnz": whole.nnz, "error": error, "true": ts.load(saved).error(whole)}


def _whole_factors(job: str, slices: float) -> float:
    """The bytes of a sweep in which every rank sums whole factors, or whole normal equations."""
    rows = RANK * slices
    sizes = {"tucker": 8 * (rows + RANK**3), "cp": 4 * rows, "poisson": 5 * 4 * rows}
    return sizes.get(job, 8 * rows * (RANK + 3) / 2)


def run(settings: Settings) -> None:
    os.environ.update(YIELDING)
    mpiexec = Path(sys.executable).with_name("mpiexec")
    print_header(
        *("tensor", "job", "ranks", "energy, over one rank's", "reported − true error"),
        *("sent in a sweep", "over a sum of whole factors", "non-zeros, over a share"),
        *(
            "rows, over a share",
            "memory between sweeps, and one rank's over it",
            "its peak within them",
        ),
    )
    for name in settings.chosen(TENSORS) or TENSORS:
        for job in settings.chosen(JOBS) or JOBS:
            for count in COUNTS:
                how = settings._replace(threads=1, launcher=[mpiexec, "-n", count])
                with tempfile.TemporaryDirectory() as folder:
                    found = isolated(how, work, job, str(frostt_file(name)), folder, 0)
                if count == 1:
                    one = found
                whole = _whole_factors(job, found["slices"])
                print_row(
                    *(name, job, count, f"{(1 - found['true'] ** 2) / (1 - one['true'] ** 2):.4f}"),
                    f"{found['error'] - found['true']:.0e}",
                    f"{found['sent'] / 1e6:.2f} MB" if count > 1 else "",
                    f"{found['sent'] / whole:.2f}" if count > 1 else "",
                    f"{found['entries'] * count / found['nnz']:.2f}",
                    f"{found['rows'] * count / found['slices']:.2f}",
                    *(
                        f"{found[key] / 1e6:.0f} MB, {one[key] / found[key]:.1f}"
                        for key in ("memory", "peak")
                    ),
                )
