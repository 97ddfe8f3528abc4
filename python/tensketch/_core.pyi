from collections.abc import Callable, Mapping, Sequence

from ._base.types import Array, Factors

_Tables = tuple[Sequence[int], Sequence[Array], int]
_Steps = Sequence[tuple[int, Array, int]]
_Vectors = tuple[Array, Array | None, Array | None]
_Labels = tuple[int, ...]
_Offsets = Sequence[tuple[int, Array]]

def has_openmp() -> bool: ...
def default_threads() -> int: ...
def threaded_seconds() -> float: ...
def cpu_level() -> str: ...
def usable_cpu_levels() -> list[str]: ...
def cap_cpu_level(cap: str, /) -> None: ...
def set_blas(routines: Mapping[str, object], limiters: Sequence[int], /) -> None: ...
def share_pool() -> bool: ...
def stop_sharing_pool() -> None: ...
def set_sparing(is_on: bool, /) -> None: ...
def unbind_thread() -> None: ...

class Coo:
    def __init__(
        self, indices: Sequence[Array], values: Array, sides: Sequence[int], threads: int, /
    ) -> None: ...
    @property
    def slices(self) -> list[Array]: ...
    @property
    def ids(self) -> list[Array]: ...
    @property
    def values(self) -> Array: ...
    def among(self, slices: Sequence[Array], threads: int, /) -> Coo: ...
    def with_slices(self, slices: Sequence[Array], /) -> Coo: ...
    def positions(self, coordinates: Array, /) -> Array: ...
    def format_entries(self, begin: int, end: int, base: int, threads: int, /) -> bytes: ...

class Merger:
    def __init__(
        self, slices: Sequence[Sequence[Array]], count: int, is_float32: bool, /
    ) -> None: ...
    def add(
        self, runs: Sequence[Sequence[tuple[Sequence[Array], Array]]], threads: int, /
    ) -> None: ...
    def finish(self, threads: int, /) -> Coo: ...

class Csf:
    def __init__(self, coo: Coo, modes: Sequence[int], threads: int, /) -> None: ...
    @property
    def nodes(self) -> list[int]: ...

class SmallAls:
    def __init__(self, cells: Array, nonnegative: Sequence[bool], /) -> None: ...
    def sweep(
        self, weights: Array, factors: Sequence[Array], relaxation: float, /
    ) -> tuple[Array, list[Array], float]: ...
    def settle(
        self, weights: Array, factors: Sequence[Array], max_sweeps: int, least_gain: float, /
    ) -> tuple[Array, list[Array], float, int]: ...
    def search(
        self,
        weights: Array,
        factors: Sequence[Array],
        max_sweeps: int,
        least_gain: float,
        promising: float,
        clear_gain: float,
        spike: float,
        least_spikes: int,
        /,
    ) -> tuple[Array, list[Array], float, int]: ...

class CsfPaths:
    def __init__(self, tree: Csf, threads: int, /) -> None: ...

class Groups:
    def __init__(self, ids: Array, count: int, slices: int, threads: int, /) -> None: ...

class RowWriter:
    def __init__(self, labels: Sequence[Sequence[str]], delimiter: str, base: int, /) -> None: ...
    def format(self, coords: Array, values: Array, threads: int, /) -> bytes: ...

class TextParser:
    def __init__(
        self, order: int, order_line: int, has_values: bool, lines: int, has_gaps: bool, /
    ) -> None: ...
    def listed(self, base: int, /) -> tuple[Array, Array]: ...
    @property
    def entries(self) -> int: ...
    def feed(self, text: bytes | memoryview, threads: int, /) -> None: ...
    def skip_to(self, lines: int, /) -> None: ...
    @property
    def order(self) -> int: ...
    @property
    def lines(self) -> int: ...
    @property
    def zero_lines(self) -> list[int]: ...
    @property
    def largest(self) -> list[tuple[int, int]]: ...
    def finish(self, sides: Sequence[int], base: int, threads: int, /) -> Coo: ...

def parse_values(text: bytes | memoryview, lines: int, has_gaps: bool, /) -> tuple[Array, int]: ...
def code_texts(
    chunks: Sequence[tuple[Array, Array, Array | None]], threads: int, /
) -> tuple[Array, Array, bytes]: ...
def put_entries(zeros: Array, coo: Coo, threads: int, /) -> None: ...
def put_observations(
    dense: Array, columns: Sequence[Array], values: Array, threads: int, /
) -> bool: ...
def weighted_energy(values: Array, weights: Array, scale: float, threads: int, /) -> float: ...
def start_flush(handle: int, /) -> None: ...
def format_entries(coords: Array, values: Array, base: int, threads: int, /) -> bytes: ...
def philox(seed: int, stream: int, index: int, /) -> list[int]: ...
def uniform(seed: int, stream: int, count: int, threads: int, /) -> Array: ...
def normal_rows(
    seed: int, stream: int, rows: Array, first_col: int, cols: int, threads: int, /
) -> Array: ...
def signed_buckets(
    seed: int, stream: int, indices: Array, buckets: int, threads: int, /
) -> Array: ...
def project(
    tree: Csf, factors: Factors, kept: int, scale: float, size: int, threads: int, /
) -> Array: ...
def contract(
    tree: Csf,
    factors: Factors,
    kept: int,
    scale: float,
    target: int,
    core: Array,
    threads: int,
    /,
) -> Array: ...
def mttkrp(
    data: CsfPaths | Coo, factors: Sequence[Array], target: int, scale: float, threads: int, /
) -> Array: ...
def solve_rows_exactly(
    products: Array, normal: Array, l1: Array, nonnegative: bool, threads: int, /
) -> Array: ...
def sum_responsibilities(
    ids: Sequence[Array],
    values: Array | None,
    scale: float,
    weights: Array,
    factors: Sequence[Array],
    wanted: Sequence[int],
    threads: int,
) -> tuple[list[Array], tuple[float, float, float, float]]: ...
def step_counts(
    counts: Array, scales: Array, least: Array, last: Array, momentum: float, threads: int
) -> tuple[Array, Array, Array]: ...
def solve_count_rows(
    slices: Groups,
    ids: Sequence[Array],
    factors: Sequence[Array],
    values: Array,
    exposure: Array,
    threads: int,
) -> Array: ...
def settle_small_tucker(
    copies: Sequence[Array], start: Sequence[Array], max_sweeps: int, tol: float, /
) -> tuple[Array, list[Array], list[float]]: ...
def update_factor(
    product: Array,
    old: Array,
    old_scales: Array,
    solution: Array,
    coupling: Array,
    thresholds: Array,
    nonnegative: bool,
    rounds: int,
    relaxation: float,
    threads: int,
    /,
) -> tuple[Array, Array, Array]: ...
def sum_outer_products(
    groups: Groups,
    values: Array,
    scale: float,
    left: Sequence[_Vectors],
    right: _Vectors,
    threads: int,
    /,
) -> Array: ...
def multiply_by_slices(
    groups: Groups, left: Sequence[_Vectors], matrices: Array, threads: int, /
) -> Array: ...
def add_to_rows(
    values: Array,
    scale: float,
    axes: Sequence[tuple[Array, int, int, Array, Array]],
    band: _Vectors,
    starts: Array,
    out: Array,
    threads: int,
    /,
) -> None: ...
def number_pairs(
    groups: Groups, seconds: Array, bound: int, threads: int, /
) -> tuple[Array, Array, Array]: ...
def hash_differences(
    seed: int, stream: int, buckets: int, totals: Array, parts: Array, threads: int, /
) -> Array: ...
def chain_cells(
    cells: Sequence[Array], tables: Sequence[Array], size: int, threads: int, /
) -> Array: ...
def rescaled(
    core: Array, below: Sequence[Array], limit: int, threads: int, /
) -> tuple[Array, Array]: ...
def is_balanced(
    nodes: Sequence[tuple[int | None, Sequence[int]]],
    cores: Sequence[Array],
    limit: int,
    threads: int,
    /,
) -> bool: ...
def sum_slices(core: Array, threads: int, /) -> tuple[Array, int]: ...
def join_cores(cores: Sequence[Array], is_first: bool, is_last: bool, threads: int, /) -> Array: ...
def multiply_cores(first: Array, second: Array, threads: int, /) -> Array: ...
def sketch_core(
    core: Array, own: Array, below: Array, cells: Array, size: int, threads: int, /
) -> Array: ...
def weighted_sums(
    a: float,
    firsts: Sequence[Array],
    b: float,
    seconds: Sequence[Array],
    in_place: bool,
    threads: int,
    /,
) -> tuple[list[Array], bool]: ...
def multiply_mapped(
    factors: Sequence[tuple[Array, bool, Array, Array, Array]],
    scale: float,
    count: int,
    threads: int,
    /,
) -> Array: ...
def sketch_times(
    coo: Coo,
    tables: _Tables,
    mode: int,
    transposed: bool,
    scale: float,
    matrix: Array,
    threads: int,
    /,
) -> Array: ...
def sketch_to_dense(
    coo: Coo, tables: _Tables, kept: _Offsets, scale: float, cells: int, threads: int, /
) -> Array: ...
def hash_entries(coo: Coo, tables: _Tables, threads: int, /) -> tuple[Array, Array]: ...
def sketch_dense(
    array: Array, tables: _Tables, scale: float, cells: int, threads: int, /
) -> Array: ...
def sparse_sign_times(
    cells: Array, size: int, weight: float, stack: Array, threads: int, /
) -> Array: ...
def sparse_sign_adjoint(
    cells: Array, weight: float, stack: Array, result: Array, threads: int, /
) -> None: ...
def sparse_sign_times_compressed(
    cells: Array,
    size: int,
    weight: float,
    starts: Array,
    indices: Array,
    values: Array,
    columns: int,
    is_csr: bool,
    threads: int,
    /,
) -> Array: ...
def sketch_compressed(
    starts: Array, indices: Array, values: Array, line_length: int, tables: _Tables, threads: int, /
) -> tuple[Array, Array, Array]: ...
def khatri_rao_times(
    coo: Coo,
    modes: Sequence[int],
    matrices: Sequence[Array],
    kept: _Offsets,
    scale: float,
    rows: int,
    threads: int,
    /,
) -> Array: ...
def find_fibres(
    tree: Csf, paths: Array, scale: float, threads: int, /
) -> tuple[Array, Array, Array]: ...
def largest_magnitude(coo: Coo, threads: int, /) -> float: ...
def sum_of_squares(coo: Coo, scale: float, threads: int, /) -> float: ...
def slice_energies(coo: Coo, modes: Sequence[int], scale: float, threads: int, /) -> Array: ...
def bin_scores(
    coo: Coo, weights: Sequence[Array], scale: float, threads: int, /
) -> tuple[Array, Array]: ...
def reweighted_entries(
    coo: Coo, weights: Sequence[Array], scale: float, most: float, threads: int, /
) -> Coo: ...
def clip_spikes(
    coo: Coo,
    weights: Sequence[Array],
    scale: float,
    limit: float,
    only_counts: bool,
    threads: int,
    /,
) -> tuple[Coo, int]: ...
def entries_from_bin(coo: Coo, bins: Array, first: int, threads: int, /) -> Coo: ...
def cross_product(left: Array, right: Array, threads: int, /) -> Array: ...
def tall_product(tall: Array, small: Array, threads: int, /) -> Array: ...
def small_chain(array: Array, matrices: Sequence[Array | None], /) -> Array: ...
def nonnegative_core(
    core: Array,
    descent: Array,
    axes: Sequence[Array | None],
    divisors: Array,
    strength: float,
    rounds: int,
    /,
) -> Array: ...
def invert_definite(matrices: Array, /) -> tuple[Array, float]: ...
def polar_slices(tall: Array, ends: Array, threads: int, /) -> tuple[Array, list[int]]: ...
def multiply_slices(tall: Array, ends: Array, squares: Array, threads: int, /) -> Array: ...
def fill_gaps(
    array: Array, is_gap: Array, matrices: dict[int, Array], steps: int, threads: int, /
) -> None: ...
def fit_rising(values: Array, /) -> Array: ...
def fit_unimodal(values: Array, /) -> Array: ...
def column_peaks(matrix: Array, threads: int, /) -> Array: ...
def column_sums(matrix: Array, threads: int, /) -> Array: ...
def column_energies(matrix: Array, scale: float, threads: int, /) -> Array: ...
def weigh_columns(
    matrix: Array, columns: Array, scale: float, weights: Array, to_float32: bool, threads: int, /
) -> Array: ...
def place_rows(matrix: Array, rows: Array, side: int, threads: int, /) -> Array: ...
def padded(matrix: Array, threads: int, /) -> Array: ...
def joined_rows(
    parts: Sequence[tuple[Array | None, Array, Array | None]],
    rows: int,
    pads: bool,
    threads: int,
    /,
) -> Array: ...
def add_rows(to: Array, places: Array, rows: Array, threads: int, /) -> None: ...
def cholesky_qr(tall: Array, shifted: bool, threads: int, /) -> tuple[Array, Array] | None: ...
def multiply_dense(
    array: Array,
    steps: _Steps,
    tile: Sequence[int],
    scale: float,
    checks: bool,
    measures: bool,
    threads: int,
    /,
) -> tuple[Array, bool, float, float]: ...
def shorten_dense(array: Array, steps: _Steps, tile: Sequence[int], threads: int, /) -> None: ...
def reorder_slices(
    array: Array, after: int, order: Array, signs: Array, threads: int, /
) -> None: ...
def sampled_gram(
    array: Array, axis: int, fibres: Array, scale: float, threads: int, /
) -> Array: ...
def round_to_steps(
    array: Array, step: float, up_from: float, gives_integers: bool, threads: int, /
) -> tuple[Array, int, float, float]: ...
def to_units(
    array: Array,
    offset: float,
    low: float,
    high: float,
    scale: float,
    are_whole: bool,
    out: Array,
    threads: int,
    /,
) -> None: ...
def measure_differences(
    left: Array, right: Array, scale: float, threads: int, /
) -> tuple[float, float]: ...
def write_integers(
    integers: Array, uniform: Callable[..., None], weighted: Callable[..., None], /
) -> None: ...
def read_integers(
    shape: Sequence[int], uniform: Callable[..., Array], weighted: Callable[..., Array], /
) -> Array: ...
def sketched_gram(
    array: Array,
    axis: int,
    tile: Sequence[int],
    merged: int,
    seed: int,
    stream: int,
    scale: float,
    measures: bool,
    threads: int,
    /,
) -> tuple[Array, float, float]: ...
def gram_dense_float32(
    array: Array,
    steps: _Steps,
    tile: Sequence[int],
    scale: float,
    axis: int,
    symmetric: bool,
    measures: bool,
    threads: int,
    /,
) -> tuple[Array, float, float]: ...

gram_dense_float64 = gram_dense_float32

def measure_dense(array: Array, scale: float, threads: int, /) -> tuple[float, float]: ...

class SliceLists:
    def __init__(
        self,
        columns: Sequence[Array],
        extents: Sequence[int],
        values: Array,
        keep: Array | None,
        mode: int,
        scale: float,
        threads: int,
        weights: Array | None = None,
        /,
    ) -> None: ...
    @property
    def starts(self) -> Array: ...
    def arrays(self) -> tuple[Array, list[Array], Array, Array]: ...

class LossKind: ...

def slice_losses(
    cells: tuple[Array, list[Array], Array, Array, bool],
    others: Sequence[Array],
    slices: Array,
    rows: Array,
    loss: LossKind | Callable[[Array, Array], Array],
    parameter: float,
    with_equations: bool,
    threads: int,
    /,
) -> Array: ...
def solve_newton_rows(
    sums: Array, old: Array, penalty: tuple[bool, Array, Array], rounds: int, threads: int, /
) -> Array: ...
def solve_cp_slices(
    lists: SliceLists,
    factors: Sequence[Array],
    weights: Array,
    penalty: tuple[bool, Array, Array],
    rounds: int,
    relaxation: float,
    whole: tuple[Array, Array] | None,
    sum_over: Callable[[Array], Array] | None,
    threads: int,
    posterior: tuple[Array, Array] | None,
    /,
) -> tuple[Array, Array, Array, float, float]: ...
def predict_cp(
    columns: Sequence[Array], factors: Sequence[Array], weights: Array, threads: int, /
) -> Array: ...
def solve_tucker_slices(
    lists: SliceLists,
    core: Array,
    modes: Sequence[int],
    factors: Sequence[Array | None],
    ridge: Array,
    nonnegative_rounds: int,
    relaxation: float,
    sum_over: Callable[[Array], Array] | None,
    threads: int,
    /,
) -> Array: ...
def core_gradient(
    lists: SliceLists,
    core: Array,
    modes: Sequence[int],
    factors: Sequence[Array | None],
    data_weight: float,
    threads: int,
    /,
) -> tuple[float, Array]: ...
def leaf_gram_times(tree: Csf, scale: float, matrix: Array, threads: int, /) -> Array: ...
def kruskal_block(arrays: list[Array], threads: int, /) -> Array: ...
def kruskal_cells(arrays: list[Array], coords: Array, threads: int, /) -> Array: ...
def network_block(arrays: list[Array], labels: _Labels, threads: int, /) -> tuple[Array, bool]: ...
def network_cells(
    arrays: list[Array], labels: _Labels, coords: Array, exponent: int | None, threads: int, /
) -> tuple[Array, bool]: ...
def network_norm(arrays: list[Array], labels: _Labels, threads: int, /) -> float | None: ...
def copies(arrays: list[Array], threads: int, /) -> list[Array]: ...
def copy_known(values: Array, out: Array, threads: int, /) -> bool: ...
def highest(values: Array, count: int, /) -> Array: ...
def has_any_below(values: Array, bound: float, threads: int, /) -> bool: ...
def squares_by_slice(x: Array, m: Array, axis: int, scale: float, threads: int, /) -> Array: ...
def leverages(rows: Array, among: Array, threads: int, /) -> Array: ...
def flag_distant(
    rows: Array, factor: Array, tightest: int, chance: float, leverage: float, threads: int, /
) -> Array: ...
