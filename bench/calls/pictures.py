"""The figures of models. Each is made and closed, and none is rendered."""

from collections.abc import Callable
from typing import Any

import numpy as np

from calls import Pair, times
from calls._models import DENSE, KINDS, NAMES, TOY, built, with_data


def _closed(draw: Callable[[], Any]) -> Callable[[], Any]:
    import matplotlib.pyplot as plt

    def call() -> Any:
        plt.close(figure := draw())
        return figure

    return call


def _factors(model: Any) -> list[Any]:
    if hasattr(model, "blueprint"):
        return [model.factors[0], model.factors[1][0], model.factors[2]]
    if hasattr(model, "factors"):
        return list(model.factors)
    x = model.to_dense()
    flat = [np.moveaxis(x, mode, 0).reshape(x.shape[mode], -1) for mode in range(3)]
    return [np.linalg.eigh(rows @ rows.T)[1][:, ::-1] for rows in flat]


def _same_curves(ours: Any, theirs: Any) -> bool:
    """Whether each panel of theirs has its first curve among ours, but for the sign."""
    drawn = [np.abs(line.get_ydata()) for axes in ours.axes for line in axes.lines]
    wanted = [np.abs(axes.lines[0].get_ydata()) for axes in theirs.axes]
    return all(any(a.shape == b.shape and np.allclose(a, b) for a in drawn) for b in wanted)


@times("{}.plot", of=KINDS)
def plot(kind: str, large: bool) -> Pair:
    import matplotlib.pyplot as plt

    own, count = built(kind, DENSE if large else TOY), 3 if large else 1
    options = {"components": count, "summary": False, "kinds": dict.fromkeys(NAMES, "curve")}

    def plain() -> Any:
        figure, grid = plt.subplots(count, 3, squeeze=False, layout="constrained")
        for mode, factor in enumerate(_factors(own.model)):
            for number, axes in enumerate(grid[:, mode]):
                axes.plot(factor[:, number])
                if kind == "Parafac2" and mode == 1:
                    axes.plot(np.array(own.model.factors[1][::5])[..., number].T, alpha=0.35)
                axes.set_title(f"{NAMES[mode]}, component {number + 1}")
        return figure

    ours = _closed(lambda: own.model.plot(**options))
    return Pair(f"{count} of {own.given}", ours, _closed(plain), "Matplotlib", _same_curves)


@times("Diagnosis.plot")
def plot_diagnosis(large: bool) -> Pair:
    import matplotlib.pyplot as plt

    own, x = with_data("CP", large)
    found = own.model.diagnose(x, 0)

    def plain() -> Any:
        figure, axes = plt.subplots(layout="constrained")
        axes.plot(found.leverage, found.residual, "o")
        axes.plot(found.leverage[found.outliers], found.residual[found.outliers], "o")
        for at in found.outliers:
            axes.annotate(str(at), (found.leverage[at], found.residual[at]))
        axes.set(xlabel="leverage", ylabel="residual", title=NAMES[0])
        return figure

    return Pair(f"{len(x)} slices", _closed(found.plot), _closed(plain), "Matplotlib", _same_curves)
