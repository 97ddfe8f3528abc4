"""The tuned constants of the sketches."""


class TreeSizes:
    """The default sizes of a train's or a tree's sketch. A saved sketch records its own.

    `python bench/run.py guarantees` tests them.
    """

    # The width for each unit of rank. A noisy train of rank 4 then had 1.08 times TT-SVD's error.
    width_per_rank = 4
    # The inner buckets for each unit of width: the first of these at which a stored sketch fits.
    sizes_per_width = 100, 64, 32, 16
    # The bytes that a stored sketch should fit in.
    stored_bytes = 256 << 20
    # The bytes that it may take before its width or its accuracy is given up.
    most_stored_bytes = 1 << 30
    # The fewest inner buckets for each unit of the ranks' norm. Two heavy fibres then collide in
    # both of a pair of CountSketches in about 1 run of 1,000.
    least_size_per_rank = 48
    # The outer buckets for each unit of the squared ranks' sum. Two heavy fibres then share one, at
    # any bond, in 1 run of 1,000.
    outer_size_per_squared_rank = 512
    # The most outer buckets by default.
    most_outer_size = 1 << 24
    # The width, and the inner width after it, for each unit of rank, where buckets would not fit.
    reduced_widths = (4, 16), (4, 8), (3, 5), (2, 3)
    # The inner width for each column that a core keeps. With less, noise grows from bond to bond.
    inner_width_per_column = 8
    # For each unit of rank, the width of a child of a node with three or more inputs, and the
    # columns that it keeps, if the data can be read again. The width makes up for the cut.
    crowded_width_per_rank, crowded_kept_per_rank = 8, 2
    # The bytes above which the model of the full width is not formed, but cut core by core.
    wide_model_bytes = 512 << 20


class NodeSums:
    """How the sketch of one node is summed. `python bench/run.py sketch-cost` times it."""

    # A dense piece is read in boxes of about this many cells below the node, and this many in all.
    inner_cells, box_cells = 1 << 9, 1 << 21
    # The bytes of the maps that are kept for the next dense block.
    kept_bytes = 32 << 20
    # The entries for each row of the unreduced sketch above which that is formed first.
    least_entries_per_row = 4
    # The entries for each thread that are grouped at once, unless their sums take more room.
    block_entries = 1 << 17
    # The most numbers of partial sums that are held at once.
    partial_numbers = 1 << 23
    # Above this many multiply-adds for each non-zero, they are first summed by a child's bucket.
    most_ungrouped_work = 2048
    # A piece updates single rows if the sketch has this many times more rows than it has entries.
    rows_per_entry = 4


class Search:
    """The fixed-parameter searches. `python bench/run.py search` tests these."""

    # The candidates that are scored by default.
    trials = 20_000
    # The columns of a sketch for each unit of rank. The sketch adds about order * rank / width to
    # the squared error.
    width_per_rank = 24
    # The fewest columns by default, as that addition varies more from seed to seed at a low rank.
    least_width = 64
    # The same for a train, whose cores hold the square of the width.
    train_width_per_rank = 24
    # The buckets of the CountSketch before those columns, for each unit of the squared rank.
    buckets_per_squared_rank = 2048
    # Guesses are scored in this many leading directions of a sketch, for each unit of rank.
    scored_per_rank = 4
    # The most numbers of the core on which they are scored, which lowers that count at high orders.
    core_numbers = 1 << 18
    # The most numbers that the candidates of one round take.
    round_numbers = 1 << 20
    # On a stream that can be read only once: the columns beyond the rank of the model on which
    # guesses are scored, and its sketch's rows for each unknown.
    extra_columns, oversampling = 1, 64
    # How many of the best tuples of subspaces may have CP solved on their cores.
    cp_candidates = 4
    # The sweeps that refine the best train, each of them there and back.
    train_sweeps = 8


class Operators:
    """The operators, and `kron_lstsq`.

    `python bench/run.py calls --only operators` times them.
    """

    # The most numbers of a random map that are generated at once.
    block_numbers = 1 << 21
    # The most bytes of one table that an operator keeps between calls.
    kept_bytes = 64 << 20
    # A product of at most this many multiply-adds is made directly, with no threads.
    small_product = 1 << 18
    # A result of at most this many numbers is checked by NumPy, and not by the core.
    small_result = 8192
    # An adjoint cannot overflow on numbers up to this size, so its result needs no check.
    harmless = 1e18
    # A hashed map takes an input and a result of up to this many numbers with no threads.
    small_input = 1 << 15
    # A TensorSketch first sums whole rows of a dense array that has this many for each bucket.
    rows_per_bucket = 4
    # How many batches of transforms make one task for a thread.
    batches_per_task = 16
    # An SSRFT transposes this many columns at once, which uses whole cache lines.
    columns_per_task = 8
    # A default sketch's rows for each unknown, which add 1/15 to the squared residual.
    rows_per_unknown = 16
    # The fewest rows of a default sketch. With few unknowns, more rows cost nothing.
    least_rows = 1024
    # A sketch is refused if it magnifies noise this many times more than a Gaussian does.
    most_magnification = 1.5


class TuckerSizes:
    """The Tucker sketch, and the methods that use it."""

    # A mode's map is kept if it has at most this many numbers, and else drawn for each block.
    kept_numbers = 1 << 20
    # The fraction of k and s in the smaller sketch whose model estimates the noise. On images,
    # video and noisy tensors, the estimate was then within a factor of two.
    noise_fraction = 0.75
    # The bytes of a sketch for `rel_error` in one pass, where no rank sets its size.
    bytes_without_rank = 32 << 20
    # The largest default k for each unit of rank. Beyond it the error falls slowly.
    most_k_per_rank = 6


class Slabs:
    """`IncrementalTucker`. `python bench/run.py incremental` tests these."""

    # A step takes at most so many slices, and so many cells unless the buffer has more.
    most_slices, most_cells = 256, 1 << 23
    # With `rel_error`, a step is repeated, wider, if a rank needs over this part of its width.
    fullest = 0.8
    # The relative margin on the sum of the steps' losses, which are not exactly orthogonal. On
    # images, video, waves and noise, the error exceeded that sum by at most a quarter of this.
    margin = 2.5e-3
    # A loss under this fraction of the energy is rounding error, which no width removes.
    roundoff = 1e-28
    # An eigendecomposition of order n takes as long as this many times n³ multiply-adds.
    eigh_cost = 20
    # The fewest extra random columns with which a slab's new directions are sought.
    least_probes = 8
    # A loss under this fraction of the energy does not show in a difference of energies.
    tiny_loss = 1e-9
    # The most truncations in a row that spend what the last one's sweeps won back.
    most_cuts = 4
    # The margin for the inner products of the steps' residuals, as a fraction of √(lost × lost
    # later), which is twice the most seen. It is dropped if it makes the model so many times
    # larger, which happens only in even noise or a long tail, where those products cancel.
    overlap, dearest_margin = 0.15, 1.1
    # Up to this rank, dropping a mode's last column is also tried, as greed may miss it.
    small_rank = 4


class Backlogs:
    """Small dense blocks that an accumulator sketches together."""

    # A block of more cells is sketched at once.
    largest_block = 1 << 13
    # They are sketched once they have so many cells, where each counts as at least the second.
    most_cells, least_cells = 1 << 16, 1 << 7
    # They are also sketched before the earliest has decayed to this.
    least_decay = 2.0**-20
