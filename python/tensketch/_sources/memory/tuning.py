"""When the sources in memory copy, sort and split their data."""


class CsfCosts:
    """What orders a CSF tree's levels. Costs are in multiply-adds, timed on the benchmark."""

    # The fixed cost of visiting a node.
    node = 64
    # The cost of sorting one non-zero.
    sort = 400
    # The cost of fetching and multiplying a factor row in MTTKRP.
    row = 32
    # About how many passes a Tucker fit makes over one tree.
    chain_passes = 20
    # The same for a CP fit.
    mttkrp_passes = 100
    # The numbers in a vector. It is the same on every CPU, so that all choose the same tree.
    lanes = 8


class Dense:
    """Dense arrays."""

    # The longest mode for the fused Gram kernel, which holds whole fibres in a tile.
    longest_fused = 8192
    # After this many passes in float32, an array gets a float32 copy, which costs about three.
    passes_before_copy = 8
    # No such copy takes more bytes than this.
    largest_copy = 64 << 20
    # An array of fewer cells is measured at once. A larger one is measured during its first pass.
    least_deferred = 1 << 20
    # How many cells are read to guess whether an array needs scaling.
    probes = 61
    # Up to this many multiply-adds, NumPy forms an MTTKRP sooner than the core can be called.
    small_work = 1 << 16
    # The most modes of a tensor that is fitted whole in the core.
    small_modes = 16
    # The longest mode of such a tensor.
    small_side = 1024


class Sparse:
    """Sparse tensors."""

    # The residual is taken cell by cell if there are at most this many cells for each non-zero.
    residual_cells_per_entry = 16
    # It may visit this many cells more than that.
    residual_spare_cells = 1 << 24
    # One environment of a tree takes the non-zeros in parts of this many, to need little memory.
    environment_entries = 1 << 18
    # Sweeps take larger parts: this many non-zeros, divided by the number of nodes.
    sweep_indices = 1 << 24
    # With this many distinct index tuples for each non-zero, tuples are no longer merged.
    nearly_distinct = 0.7
    # How many counts NumPy takes at a time.
    count_block = 1 << 16


class Heavy:
    """The heaviest entries, on which a fit may start."""

    # The fraction of the entries that is taken. At 0.1, half of the runs on trigrams ended 1%
    # short.
    fraction = 0.2
    # They must hold this fraction of all the scores. At 0.8, as in flight counts, the start was
    # worse than the range finder's.
    least_score = 0.99
    # A tensor of fewer non-zeros is not split.
    least_entries = 500_000
    # Where there are spikes, entries are clipped to this fraction of the energy that makes one.
    clipped = 1 / 128
    # The floor of a slice's weight, which is kept in float32.
    least_weight = 1e-37


class Gaps:
    """Observations."""

    # How many observations NumPy takes at a time, so that its temporaries stay small.
    block = 1 << 15
    # From this fraction of observed cells, rows are solved from the gaps and a dense product.
    least_observed = 0.7
    # That is done only for a tensor of at least this many cells.
    least_cells = 1 << 15
    # It runs in float32 only if each slice has this fraction observed, to survive the subtraction.
    least_observed_in_float32 = 0.05
    # With more cells, float64 is used, since products of unit columns near the end of float32.
    most_cells_in_float32 = 1e20
