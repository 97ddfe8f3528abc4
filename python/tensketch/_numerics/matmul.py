"""Matrix products on several threads, while BLAS is held to one."""

import math

import numpy as np

from .._base.types import Array
from .._runtime.threads import run_parallel, thread_count
from .tuning import Products


def matmul(left: Array, right: Array) -> Array:
    """left @ right for two matrices, or two equally long stacks. The longest axis is shared out."""
    shape, depth = (*left.shape[:-1], right.shape[-1]), left.shape[-1]
    parts = min(thread_count(), math.prod(shape) * depth // Products.least_per_thread)
    if parts <= 1:
        return left @ right

    def portion(length: int, number: int) -> slice:
        return slice(length * number // parts, length * (number + 1) // parts)

    if depth > 4 * parts * max(shape):

        def term(number: int) -> Array:
            return left[..., portion(depth, number)] @ right[..., portion(depth, number), :]

        return np.sum(run_parallel(term, parts), axis=0)

    result = np.empty(shape, np.result_type(left, right))

    def fill(number: int) -> None:
        if len(shape) == 3 and shape[0] >= 2 * parts:
            chosen = portion(shape[0], number)
            np.matmul(left[chosen], right[chosen], out=result[chosen])
        elif shape[-2] >= shape[-1]:
            chosen = portion(shape[-2], number)
            np.matmul(left[..., chosen, :], right, out=result[..., chosen, :])
        else:
            chosen = portion(shape[-1], number)
            np.matmul(left, right[..., chosen], out=result[..., chosen])

    run_parallel(fill, parts)
    return result
