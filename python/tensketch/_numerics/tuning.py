"""How the products, sketches and transforms cut their work."""


class Tiles:
    """How a dense chain cuts an array into tiles. Costs are in multiply-adds."""

    # The cost of reading one number.
    read_cost = 6
    # The cost of transposing a number that lies in a short run.
    transpose_cost = 16
    # A contiguous run of fewer numbers is transposed before it is multiplied.
    shortest_run = 16
    # Up to `joined` contiguous fibres of at most this length, such as colours, are taken as one.
    longest_joined = 4
    joined = 8
    # An array of up to so many cells is multiplied sooner than its tiles can be planned.
    least_planned = 1 << 13
    # The usual size of a tile.
    cells = 1 << 17
    # The size to which a tile may grow, so that one more product is fused.
    fused_cells = 1 << 19
    # The size to which it may grow if memory depends on that.
    forced_cells = 1 << 22
    # The contiguous run that a tile should have behind the axis of its first product.
    run_cells = 512
    # A larger matrix does not stay in the cache, so a tile takes only some of its rows.
    cached_matrix_bytes = 1 << 20
    # How many of those rows a tile takes.
    depth = 1024
    # A partial product of at least this size may be overwritten by the next.
    least_overwritten = 1 << 18


class ChainSketch:
    """The TensorSketch of a train's or a tree's core."""

    # A step of a convolution holds at most this many numbers.
    block_numbers = 1 << 21
    # A node keeps its hash if that has at most this many cells.
    kept_cells = 1 << 16
    # An FFT costs as much as this many rows of a product, for each of its numbers.
    transform_cost = 48
    # Up to this many multiply-adds, a product is used, since importing pyFFTW takes longer.
    quick_product = 1 << 29


class Fft:
    """Batches and plans of FFTs."""

    # The size of a batch, whose input and output stay in the second-level cache.
    batch_numbers = 1 << 15
    # Up to this many numbers in all go to NumPy, since importing pyFFTW takes far longer.
    few_numbers = 1 << 16
    # Plans for longer transforms are not kept: they are large, and planning costs little there.
    longest_kept = 1 << 20


class Products:
    """When a product uses threads, copies or float64."""

    # A smaller tensor is multiplied or summed on one thread.
    least_threaded_cells = 1 << 19
    # A matrix of fewer cells changes its precision on one thread.
    least_threaded_copy = 1 << 16
    # Each Python thread gets at least this many multiply-adds.
    least_per_thread = 1 << 22
    # A larger tensor is padded before it is transposed, if its stride is a whole number of pages.
    cached_bytes = 1 << 19
    # The size of those pages.
    page_bytes = 4096
    # Row-wise Kronecker products are made in blocks of this many multiply-adds.
    kronecker_block = 1 << 22
    # Sums with more terms than this on average are taken in float64.
    longest_float32_sum = 16


class Solves:
    """The limits of small iterative solves."""

    # The most steps of conjugate gradients on a Kronecker design.
    cg_steps = 200
    # The most passes of Cholesky QR on divided rows.
    qr_passes = 6
    # A pass that magnifies rounding errors less than this is the last.
    qr_last_magnification = 4
    # Rounds of balancing a Tucker model. Each at least halves the logarithm of the imbalance.
    balancing_rounds = 12
    # Under this condition number, a normal matrix is inverted plainly, and float32 will do.
    well_conditioned = 1e4
    # Rounds of HALS for each MTTKRP, which costs far more than they do (Gillis and Glineur).
    hals_rounds = 4
