"""The tuned constants of the default Tucker, train and tree fits.

They were found by measurement. Each class names the benchmark that shows the effect of a change.
"""

from .._solvers.convergence import Rough, Settled
from .._solvers.loop import Schedule

# Exact sweeps. On the benchmark's tensors, Tucker's reach 99.5% of the best energy known.
SWEEPS = Schedule(max_sweeps=100, tol=2e-3)
TREE_SWEEPS = Schedule(max_sweeps=50, tol=2e-3, stopping=Settled(patience=1))
# Sweeps at a wider rank, which only find a start.
WIDE_SWEEPS = Schedule(max_sweeps=8, tol=3e-2, stopping=Rough(error=1e-2))


class SmallArray:
    """`python bench/run.py tucker-routes --only small`"""

    most_work: int = 1 << 19  # cells times rank, up to which one thread in float64 is quicker
    longest_mode: int = 64  # the limit on a side, since the start finds all its eigenvectors
    least_residual: float = 1e-8  # Gram matrices cannot order a smaller fraction of the energy
    # Sweeps are cheap here, so they go on long enough to cross the plateaus of a flat spectrum.
    sweeps: Schedule = Schedule(500, 4e-5, first_ratio=0.8, ratios=(0.8, 0.8))


class FibreSample:
    """`python bench/run.py tucker-routes --only sampled`"""

    least_cells: int = 1 << 24  # on a smaller array the probe costs over 1% of the call
    fibres: int = 1000  # sampled for each column; m of them raise the squared error by 1 / m
    least_fibres: int = 500  # with fewer for each column, the sample is not used
    numbers: float = 2.7e6  # a sample of normal noise needs so many to meet `most_spread`
    least_shrinking: int = 6  # the data must be this many times the sample, and the projection
    gap: float = 8  # the ratio of eigenvalues that ends the signal; noise of 30% still leaves it
    most_spread: float = 1e-3  # the limit on the relative standard error of the sample's residual
    most_excess: float = 3e-3  # the whole's residual may exceed the sample's by this fraction
    least_residual: float = 1e-11  # a smaller fraction of the energy cannot show such an excess


class QuickHosvd:
    """`python bench/run.py quick --only tucker-image tucker-cube`. Costs are in multiply-adds."""

    eigh_cost: float = 20  # of an eigendecomposition of order n, divided by n³
    round_cost: float = 2e6  # the fixed cost of a round of subspace iteration
    merge_cost: float = 32  # of summing fibres, for each cell
    sums_per_column: int = 4000  # the first Gram matrix is estimated from so many sums of fibres


class FlatSpectrum:
    """`python bench/run.py tucker-routes --only flat`

    A spectrum is flat if the energy of the weakest column that is kept passes three tests.
    Convolution kernels and noise pass them all. Images, video and planted tensors each fail one.
    """

    of_middle: float = 1 / 3  # it is over this fraction of the middle column's
    of_dropped: float = 2.0  # it is under this multiple of the mean of the dropped columns
    of_residual: float = 0.05  # it is over this fraction of the residual divided by the rank
    least_residual: float = 1e-5  # float32 blurs a smaller fraction of the energy
    # `tol`, as a fraction of the residual, is interpolated between these ranks. One slow column
    # matters more at a low rank. ResNet-18's kernels end within 0.04% of the converged error.
    ranks: tuple[int, int] = 32, 128
    tols: tuple[float, float] = 2e-5, 3e-4
    sweeps: Schedule = Schedule(300, SWEEPS.tol, relaxes=True, first_ratio=0.9, ratios=(0.8, 0.9))


class FaintSignal:
    """`python bench/run.py defaults --only faint3 faint3-weak faint4 faint5`

    Noise hides such a signal from a randomized SVD, so the start is an exact one, with wide sweeps.
    """

    most_explained: float = 0.5  # a signal is faint if a quick start explains less of the energy
    least_shrinking: int = 30  # and the data is this many times its Tucker core
    # The start is exact too if one step adds this share to a quick start's energy. That one has
    # mixed patterns of about equal weight, and its cut may have kept the wrong ones.
    unsettled_gain: float = 0.02
    # The gains of both kinds of sweeps grow again, each time that a term emerges from the noise.
    wide_sweeps: Schedule = Schedule(15, 2e-2, TREE_SWEEPS.stopping, False, 0.8, (0.8, 0.9))
    sweeps: Schedule = wide_sweeps.but(max_sweeps=100, tol=SWEEPS.tol)


class WideStart:
    """`python bench/run.py tucker-routes --only wide clear-gap`"""

    extra_columns: int = 6  # the most that are added to a rank up to 12; higher ranks get half
    cost_ratio: float = 3.5  # a wide pass may cost this many narrow ones
    trivial_cost: float = 1e7  # or this many multiply-adds, which take about a millisecond
    clear_gap: float = 0.01  # under this ratio of eigenvalues at the rank, wide sweeps are skipped


class HeavyStart:
    """`python bench/run.py tucker-routes --only heavy nested tt-heavy`"""

    narrower: int = 2  # the heavy part is fitted at so many columns under the wider rank
    first_ratio: float = 0.04  # the second whole sweep is expected to gain this much of the first
    # On the heavy part. At a tol of 1e-2, half of the runs on trigrams ended 1% short.
    sweeps: Schedule = Schedule(24, 4e-3, WIDE_SWEEPS.stopping)
    unsettled_tol: float = 2e-3  # of the wide sweeps on all the data, if those did not settle
    # If a wide pass costs so many narrow ones, the heavy part alone decides which columns to cut.
    costly_pass: float = 1.5
    nested_from: int = 100_000  # a heavy part with so many entries gets a heavy start of its own
    nested_shrinking: int = 6  # that start is on one in so many of its entries


class Probe:
    """`python bench/run.py defaults`"""

    terms: int = 16  # that search the residual at once: one vector of float32
    seeded: int = 4  # for CP, so many of them start on the large entries that it fits worst
    narrow: int = 2  # and so many more on single random slices
    light_in_arrays: float = 0.1  # a slice is light under this fraction of the mean energy
    spike: float = 12  # an entry is large if so many of it outweigh the model's weakest part
    least_spikes: int = 32  # with so many outside the model, a probe of clipped data comes first
    alike: float = 0.3  # two terms with a larger cosine are the same find
    # A term joins a Tucker model or a tree if it has this fraction of its weakest part's energy.
    promising: float = 0.5
    most_joined: int = 4  # the most that join at once
    another_draw: float = 5e-3  # a gain of this fraction of the scale of `tol` earns another probe
    most_draws: int = 8  # the limit on those
    # After a heavy start, Tucker tries terms only if the wider model's residual has one with this
    # fraction of the weakest part's energy.
    rivalling: float = 0.9
    sampled_slices: int = 16  # a sample keeps about so many of such a term's slices in each mode
    largest_sample: float = 0.55  # if it would keep more of the energy, the whole data is probed


class Multistart:
    """`python bench/run.py tucker-routes --only multistart`

    With these, five seeds end within 4% of each other on word sequences of orders 5 and 6.
    """

    least_order: int = 5  # at order 4 it ended up to 4% below wide sweeps
    densest: float = 1e-4  # with more of the cells filled, it found nothing new
    most_explained: float = 0.9  # a start that explains more of the energy is not challenged
    entries: int = 32_000  # the search sees so many of the heaviest entries
    terms: int = 48  # the rank of the CP model that lists their patterns
    candidates: int = 4096  # its terms start on cells chosen from so many of the largest
    term_noise: float = 3e-3  # is added to those, so that each term meets more than one entry
    starts: int = 48  # so many Tucker models are tried on the terms
    start_noise: float = 0.1  # is added to the factors that they start from
    sweeps: int = 3  # are made by the CP model, and by each of those starts
    alike: float = 0.8  # two results are the same if the terms they hold have a larger cosine
    finalists: int = 6  # so many of the best results are fitted to the entries
    borrowed_columns: int = 2  # the winner tries so many of each rival's, which gained up to 9%


class TuckerGaps:
    """`python bench/run.py tucker-routes --only gaps`"""

    spare_columns: int = 2  # without them, half the fits missed a direction at 3% observed
    quick_work: int = 200_000_000  # they are used up to this many observations times core cells
    most_terms: int = 24  # of the CP fit that gives the start
    # With no ridge, gaps are imputed if this fraction of the cells is seen, and of every slice's.
    least_imputed: float = 0.24
    thinnest_imputed: float = 0.03
    # That fit needs a ridge if its held-out error is this many times its own, and over the second.
    overfitting: float = 1.25
    recovered: float = 1e-3
    determined: float = 1.03  # under this ratio of the errors, it may converge with no more checks
    like_noise: float = 3  # or if a direction has under this many times the energy of noise
    revived: float = 0.1  # a direction that a ridge removed returns at this size of the residual
    # Sweeps at the final ridge, and at each ridge on the way to it.
    sweeps: Schedule = Schedule(200, 1e-3, Settled(patience=5), True, 0.8, (0.8, 0.95))
    rough_sweeps: Schedule = Schedule(15, 1e-2, Settled(patience=5), True, 0.5, (0.5, 0.9))


class TreeStart:
    """`python bench/run.py tucker-routes --only tt-clear-gap tt-heavy`"""

    small_cells: int = 1 << 12  # in so small an array, a wider TT-SVD would cut next to nothing
    buckets_per_column: int = 32  # fewer than a sketch that stands alone, since sweeps follow
    # Wide sweeps are skipped if the sketch explains this fraction of the energy, and each bond's
    # weakest direction is `gap` times its spare ones. Real counts and images have no such gap.
    nearly_all: float = 0.8
    gap: float = 4
    # Sweeps at the wider rank: on all the data, and on the heavy part.
    wide_sweeps: Schedule = Schedule(3, 3e-2, TREE_SWEEPS.stopping)
    heavy_sweeps: Schedule = Schedule(8, 5e-3, TREE_SWEEPS.stopping)


SMALL, SAMPLE, HOSVD, FLAT = SmallArray(), FibreSample(), QuickHosvd(), FlatSpectrum()
WIDE, HEAVY, PROBE, MULTISTART = WideStart(), HeavyStart(), Probe(), Multistart()
FAINT, GAPS, TREE = FaintSignal(), TuckerGaps(), TreeStart()
