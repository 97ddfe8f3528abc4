"""The tuned constants of the sketches. `python bench/run.py operators guarantees` tests them."""


class TreeSizes:
    """The default sizes of a train's or a tree's sketch. A saved sketch records its own."""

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
    # The width, and the inner width after it, for each unit of rank, where buckets would not fit.
    reduced_widths = (4, 16), (4, 8), (3, 5), (2, 3)
    # The inner width for each column that a core keeps. With less, noise grows from bond to bond.
    inner_width_per_column = 8
    # The bytes above which the model of the full width is not formed, but cut core by core.
    wide_model_bytes = 512 << 20


class NodeSums:
    """How the sketch of one node is summed."""

    # A dense piece is read in boxes of about this many cells below the node, and this many in all.
    inner_cells, box_cells = 1 << 9, 1 << 21
    # The entries for each row of the unreduced sketch above which that is formed first.
    least_entries_per_row = 4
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
    # The most bytes of the core's sketch, for a stream that can be read only once.
    stream_bytes = 64 << 20
    # How many of the best tuples of subspaces may have CP solved on their cores.
    cp_candidates = 4
    # The sweeps that refine the best train, each of them there and back.
    train_sweeps = 8
