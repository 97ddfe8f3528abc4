// Tuning constants, each with how it was chosen.
#pragma once

#include "base/views.hpp"

namespace tensketch::tuning {

// The vectors of one batch of tree nodes should stay in a 32 KB first-level cache.
constexpr Size kBatchBytes = Size{16} << 10;
// Below this many children, loading and storing the parent's sums outweighs the arithmetic.
constexpr Size kMinBatch = 16;
constexpr Size kMaxBatch = 256;
// A batch of very long vectors is cut short of kMinBatch, to bound each thread's memory.
constexpr Size kMaxBatchBytes = Size{4} << 20;

// Each thread takes this many scattered portions of a tree, which evens out the cache misses that
// the cost model cannot see.
constexpr Size kPortionsPerThread = 8;
// Less arithmetic than this is over before a second thread has woken.
constexpr Size kMinFlopsPerThread = Size{1} << 19;
// A part with sums of its own should add to each this often, to pay for clearing and merging them.
constexpr Size kWorkPerCopy = 16;
// The fixed cost of a tree node, in multiply-adds: about one mispredicted branch.
constexpr Size kNodeOverhead = 64;
// Private copies of an output may take this many bytes per non-zero, or kMinCopyBytes if more.
constexpr Size kCopyBytesPerEntry = 32;
constexpr Size kMinCopyBytes = Size{64} << 20;

// A tree keeps its fibres' sums if they take at most this many bytes for each non-zero, where a sum
// counts as a cache line or more. At 13 bytes, reading them back was slower than summing them anew.
constexpr Size kFibreSumBytesPerEntry = 8;

// Factor rows are fetched so far ahead that this many bytes are on their way, within these limits
// on their number. On a factor of 5 MB, 128 rows of 64 bytes took half the time of 16.
constexpr Size kRowBytesAhead = 8192;
constexpr Size kFewestRowsAhead = 16;
constexpr Size kMostRowsAhead = 128;
// How many non-zeros have their rows found before any is used. More would spill the registers.
constexpr int kLeavesAtOnce = 4;
// A factor of up to this size stays in the second-level cache, and is not fetched.
constexpr Size kCachedFactorBytes = Size{128} << 10;

// Rows of a tall matrix per block: two blocks of 16 columns fit the first-level cache.
constexpr Size kTallRows = 128;

// BLAS packs its operands, which pays only for matrices wider than this many columns for each byte
// of a vector. Timed on a 400-cube against OpenBLAS at the same CPU level.
constexpr Size kOwnColumnsPerVectorByte = 2;
// The rows of a tile of the result, whose sums stay in registers.
constexpr int kProductRows = 6;
// A dense slab is read this many rows at a time, each for up to this many bytes. On a 400-cube, 16
// rows were a fifth slower at rank 64 and 128 at rank 10, where runs of 2 KB also lost a fifth.
constexpr Size kSlabRows = 40;
constexpr Size kSlabRunBytes = 4096;
// Fetching at every row cost a fifth at rank 64, and longer bursts stalled rank 10.
constexpr Size kRowsPerFetch = 5;
// From this rank on, arithmetic sets the pace, and twice as many rows for both saved a tenth.
constexpr Size kDeepRank = 32;
// Each row is also fetched to the first-level cache, which saved 7% where rows are far apart.
constexpr Size kSlabFetchBytes = 256;
// How far ahead contiguous data is fetched. Between 2 and 8 KB made no difference.
constexpr Size kFetchBytes = 4096;
// The same for each column of the entries, when several are read together.
constexpr Size kEntryFetchBytes = 1024;
// Entries are hashed this far ahead of being added. From 16 to 64 made no difference, and 256 lost.
constexpr Size kLookupLead = 32;
// Slabs with shorter rows are transposed first, for a product and for a Gram matrix.
constexpr Size kShortestRun = 16;
constexpr Size kShortestGramRun = 64;
// Tiles with a larger stride are copied, to keep within BLAS's 32-bit sizes.
constexpr Size kLargestBlasStride = Size{1} << 30;

}  // namespace tensketch::tuning
