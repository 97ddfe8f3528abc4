"""The thresholds of the models' warnings, scores, errors and truncations."""


class SketchWarning:
    """When a sketch is called too small."""

    # The model must explain this fraction of what its factors could explain.
    least_of_attainable = 0.8
    # It must explain this fraction of the data's energy.
    least_explained = 0.01
    # Noise is reported if it is more than this fraction of the squared error.
    noise_of_error = 0.45
    # If the user chose the size, it must also pass this fraction of the data's energy.
    noise_of_energy = 0.1
    # Less noise than this is rounding, and is never reported.
    least_noise = 1e-12


class Degeneracy:
    """When CP terms are said to cancel."""

    # Two terms cancel only if their cosine is under this.
    cosine = -0.85
    # They must also undo this fraction of the model's energy.
    undone = 0.5
    # Several cancel if the terms' energies sum to this many times the model's.
    swelling = 10
    # Pruning adds this to a normal matrix of unit diagonal, so that twins have an inverse.
    damping = 1e-10


class Scores:
    """The scores of `surprise`."""

    # A slice's size in the model counts as at least this fraction of its size in the data.
    least_size = 1e-12
    # A rate counts as at least this fraction of its count, so that no deviance is infinite.
    least_rate = 1e-30
    # In a slice's score it counts as at least this fraction of the slice's mean count, so that one
    # event on a new route does not decide.
    background = 1e-3
    # With so many slices that have events, their median deviance shows how overdispersed they are.
    least_slices = 8
    # A total is compared with the third nearest of at most so many quantiles of the fit's totals.
    usual_totals = 60
    # It may differ from that by the spread of their logarithms, kept within this range.
    spread_of_totals = 0.25, 0.5
    # Empty slices are usual if more than this fraction of the fit's were empty.
    mostly_empty = 0.25
    # The expected deviance is sampled if all the slices have more cells than this.
    most_exact_cells = 1 << 25
    # It is also sampled if one slice has more than this.
    most_exact_slice = 1 << 17
    # The size of that sample. A slice with no more cells is always summed exactly.
    sampled_cells = 2048


class NewRows:
    """Newton's method for the rows of new slices."""

    # The most passes that it makes over the data.
    most_passes = 200
    # It ends once no row moves by more than this fraction of its length.
    tol = 1e-9


class Direct:
    """Arrays so small that it takes longer to make a source of them than to rebuild the model."""

    # For its error, an array of up to so many cells is compared with the model cell by cell.
    most_compared = 1 << 17
    # New slices are solved with their whole design if its rank times their cells is at most this,
    most_designed = 1 << 16
    # and if its normal matrix has a condition number under this.
    worst_condition = 1e5


class TinyErrors:
    """Errors that are too small for a difference of energies, on too many cells to compare."""

    # Under this error, sketches of the data and the model are compared.
    sketched_below = 1e-6
    # A larger error stands if the sketches confirm it to within this fraction.
    agreement = 0.08


class CoreCuts:
    """Truncating a Tucker model by HOOI on its core."""

    # The most sweeps.
    most_sweeps = 20
    # They end at a gain under this fraction of the kept or the lost energy, whichever is less.
    tol = 1e-4
    # A Gram matrix's eigenvectors will do if each cut falls above this fraction of the energy.
    least_gram_energy = 1e-8
    # A core of this many cells uses the threaded chain.
    least_threaded = 1 << 17


class Trees:
    """Trains and trees."""

    # The bonds are cut again only if that would save this fraction of the numbers.
    least_saving = 0.02
    # How often they may be cut again.
    most_recuts = 3
    # How many truncations are measured in the search for one that meets an error.
    most_trials = 14
    # The rank that randomized rounding to an error tries first.
    first_rank = 8
    # Orthogonalizing takes about this many products with each core, where sketching takes two.
    orthogonalizing_cost = 6
    # A bound on the relative rounding error that each mode adds to an inner product of trains.
    roundoff_per_mode = 2.0**-49
    # The terms' inner products are taken between groups whose ranks add up to about this.
    group_rank = 256
    # The least fraction of the energy that a Gram matrix's eigenvalues resolve well.
    least_gram_energy = 1e-12
    # Above this fraction, those eigenvalues themselves are the energies to many digits.
    least_gram_sums = 1e-6
    # Numbers within 2^±this are multiplied without rescaling, since three of them stay in range.
    safe_exponent = 300
    # Past a norm of 2^±this, a plot shows only the ratios of the singular values.
    most_drawn_exponent = 900
    # A core of no more numbers is multiplied on one thread.
    least_threaded_core = 1 << 16
    # Cores of no more numbers in all are checked and copied on one thread.
    least_threaded_copy = 1 << 20
