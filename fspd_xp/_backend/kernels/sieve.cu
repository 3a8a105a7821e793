// The kernels of screening. REAL is the type of the data; the sieve itself is always in float.
//
// A block of 16 x 16 threads takes 64 x 64 entries, and each thread a patch of 4 x 4. The patch is
// multiplied and tested in registers, so no product is ever written to memory.
//
// With the symbols of `ScreeningBounds` in base.py, let h = g + mean_i mean_j for a fold, and let r
// be the distance at which its test passes. Then the entry is listed if t >= h + r or t <= h - r.
// Only the least h + r and the greatest h - r over the folds count, however many there are.

constexpr int PATCH = 4, SIDE = 64, THREADS = 256;
constexpr int ROWS_AT_ONCE = 32;  // of the data, in shared memory

struct alignas(16) Quad { float at[PATCH]; };
struct Patch { float at[PATCH][PATCH]; };

#define EACH_ENTRY \
    _Pragma("unroll") for (int i = 0; i < PATCH; ++i) _Pragma("unroll") for (int j = 0; j < PATCH; ++j)

// A block's variables: those of its rows, and then those of its columns.
struct Panels {
    float* shared;  // (ROWS_AT_ONCE, 2 * SIDE)
    int p;
    int loaded;     // the variable that this thread copies

    // Add the products of the thread's patch, over `length` rows of a (rows, p) array.
    __device__ void add_products(const float* data, int length, Patch& sums) const {
        const Quad* const of_rows = (const Quad*)shared + threadIdx.x / (SIDE / PATCH);
        const Quad* const of_cols = (const Quad*)(shared + SIDE) + threadIdx.x % (SIDE / PATCH);
        for (int start = 0; start < length; start += ROWS_AT_ONCE) {
            const int count = length - start < ROWS_AT_ONCE ? length - start : ROWS_AT_ONCE;
            __syncthreads();  // the last rows are used
            for (int k = threadIdx.x / (2 * SIDE); k < count; k += THREADS / (2 * SIDE)) {
                shared[k * 2 * SIDE + threadIdx.x % (2 * SIDE)] = data[(long long)(start + k) * p + loaded];
            }
            __syncthreads();  // these rows are there
            for (int k = 0; k < count; ++k) {
                const Quad a = of_rows[k * 2 * SIDE / PATCH], b = of_cols[k * 2 * SIDE / PATCH];
                EACH_ENTRY sums.at[i][j] += a.at[i] * b.at[j];
            }
        }
    }
};

// Beyond the last variable, a patch repeats it. Such entries are never listed.
__device__ inline int within(int variable, int p) { return variable < p ? variable : p - 1; }

// List the pairs of a tile that pass the test, above the diagonal and in no fixed order. `count`
// tells how many there are, also beyond the `room` in the lists.
extern "C" __global__ void __launch_bounds__(THREADS, 2) sift(
    const float* data,           // (parts, length, p)
    const float* squares,        // (folds, squares_length, p), read only if adaptive
    const float* whole_squares,  // (whole_length, p), the same
    const float* means, const float* bars, const float* gains,
    int* listed_rows, int* listed_cols, unsigned long long* count, long long room,
    int n_parts, int n_folds, int length, int squares_length, int whole_length, int p,
    int top, int bottom, int left, int right, int adaptive, float slack) {
    extern __shared__ double shared_memory[];
    const int across = (right - left + SIDE - 1) / SIDE;
    const int block_top = top + blockIdx.x / across * SIDE, block_left = left + blockIdx.x % across * SIDE;
    if (block_top >= block_left + SIDE) return;  // wholly below the diagonal

    const int place = threadIdx.x % (2 * SIDE);
    const int loaded = place < SIDE ? block_top + place : block_left + place - SIDE;
    const Panels panels = {(float*)shared_memory, p, within(loaded, p)};
    const int row = block_top + threadIdx.x / (SIDE / PATCH) * PATCH;
    const int col = block_left + threadIdx.x % (SIDE / PATCH) * PATCH;

    // The last round is that of the whole sample, for which h = 0.
    Patch total = {}, upper, lower;
    EACH_ENTRY upper.at[i][j] = 3e38f, lower.at[i][j] = -3e38f;
    for (int part = 0; part <= n_parts; ++part) {
        const bool is_whole = part == n_parts;
        Patch h = {};
        if (!is_whole) {
            panels.add_products(data + (long long)part * length * p, length, h);
            EACH_ENTRY total.at[i][j] += h.at[i][j];
            if (part >= n_folds) continue;
            panels.add_products(means + (long long)part * p, 1, h);
        }
        Patch bar = {};
        if (!adaptive) panels.add_products(bars, 1, bar);
        else if (is_whole) panels.add_products(whole_squares, whole_length, bar);
        else panels.add_products(squares + (long long)part * squares_length * p, squares_length, bar);

        const float per_gain = 1 / gains[is_whole ? n_folds : part];
        EACH_ENTRY {
            const float r = (adaptive ? sqrtf(bar.at[i][j]) : bar.at[i][j]) * per_gain - slack;
            upper.at[i][j] = fminf(upper.at[i][j], h.at[i][j] + r);
            lower.at[i][j] = fmaxf(lower.at[i][j], h.at[i][j] - r);
        }
    }

    unsigned passed = 0;  // a bit for each entry
    unsigned long long n_passed = 0;
    EACH_ENTRY {
        const bool is_large = total.at[i][j] >= upper.at[i][j] || total.at[i][j] <= lower.at[i][j];
        if (is_large && row + i < col + j && row + i < bottom && col + j < right) {
            passed |= 1u << (PATCH * i + j);
            ++n_passed;
        }
    }
    if (!passed) return;
    long long at = atomicAdd(count, n_passed);
    for (int entry = 0; entry < PATCH * PATCH && at < room; ++entry) {
        if (passed >> entry & 1) {
            listed_rows[at] = row + entry / PATCH;
            listed_cols[at++] = col + entry % PATCH;
        }
    }
}

// Each fold of each pair gets a team of `lanes` threads, so that neighbours read neighbouring memory.
extern "C" __global__ void pair_products(
    const REAL* stack,  // (p, folds, length)
    const int* rows, const int* cols,
    REAL* products,     // (folds, pairs)
    int n_folds, int length, int n_pairs, int lanes) {
    const int teams = blockDim.x / lanes, lane = threadIdx.x % lanes;
    const long long size = (long long)n_folds * n_pairs, step = (long long)gridDim.x * teams;
    for (long long first = (long long)blockIdx.x * teams; first < size; first += step) {
        const long long at = first + threadIdx.x / lanes, pair = at / n_folds, fold = at % n_folds;
        REAL sum = 0;
        if (at < size) {
            const REAL* const a = stack + ((long long)rows[pair] * n_folds + fold) * length;
            const REAL* const b = stack + ((long long)cols[pair] * n_folds + fold) * length;
            for (int k = lane; k < length; k += lanes) sum += a[k] * b[k];
        }
        sum = team_sum(sum, lanes);
        if (at < size && lane == 0) products[fold * n_pairs + pair] = sum;
    }
}
