// The kernels that add up entries by bin, and the one that lists those above a threshold.

__device__ inline REAL magnitude(REAL value) { return value < 0 ? -value : value; }

// A block's sums by bin, in shared memory. `Kernels.bin_entries` defines the moments.
//
// Most entries fall in a few bins, so a block keeps several copies of its histogram, and
// neighbouring threads add to different ones. Each block writes its own table: none of them
// touches memory that another one writes.
struct Histogram {
    double* cells;  // (bins, moments, copies)
    const double* edges;
    const int* lookup;
    int n_edges, n_cells, n_moments, n_copies;
    double per_step;
    double held_out;  // this thread's total of t * t

    __device__ int n_sums() const { return (n_edges + 1) * n_moments; }
    __device__ double* own() const { return cells + threadIdx.x % n_copies; }

    __device__ void clear() {
        for (int at = threadIdx.x; at < n_sums() * n_copies; at += blockDim.x) cells[at] = 0;
        __syncthreads();
    }

    // The number of edges at or below `key`.
    __device__ int bin_of(double key) const {
        if (n_cells > 0) {
            const double cell = key * per_step;
            return lookup[cell < n_cells - 1 ? (int)cell : n_cells - 1];
        }
        int low = 0, high = n_edges;
        while (low < high) {
            const int middle = (low + high) / 2;
            if (edges[middle] <= key) low = middle + 1; else high = middle;
        }
        return low;
    }

    // Add a training entry s with its test entry t and its weight w.
    __device__ void add(double s, double t, double w, int adaptive) {
        const double a = s < 0 ? -s : s;
        double* const sums = own() + bin_of(adaptive ? a / w : a) * n_moments * n_copies;
        atomicAdd(sums, w * w);
        atomicAdd(sums + n_copies, w * (s < 0 ? t - s : s - t));
        atomicAdd(sums + 2 * n_copies, s * (s - t - t));
        if (n_moments > 4) {
            atomicAdd(sums + 4 * n_copies, w * a);
            atomicAdd(sums + 5 * n_copies, s * s);
        }
        held_out += t * t;
    }

    __device__ void write(double* tables) {
        if (held_out != 0) atomicAdd(own() + 3 * n_copies, held_out);
        __syncthreads();
        for (int at = threadIdx.x; at < n_sums(); at += blockDim.x) {
            double sum = 0;
            for (int copy = 0; copy < n_copies; ++copy) sum += cells[at * n_copies + copy];
            tables[blockIdx.x * n_sums() + at] = sum;
        }
    }
};

// Bin the moments of one tile, for all folds, from each fold's Gram product.
extern "C" __global__ void bin_folds(
    const REAL* grams,     // (folds, rows, cols)
    const REAL* fourth,    // (folds, rows, cols), read only if adaptive
    const REAL* row_sums,  // (folds, rows)
    const REAL* col_sums,  // (folds, cols)
    const REAL* scales,    // (folds, 6), in the order in which they are read below
    int n_folds, int n_rows, int n_cols, int on_diagonal, int adaptive, REAL least_spread,
    const double* edges, const int* lookup,
    double* tables,        // (blocks, bins, moments)
    int n_edges, int n_cells, int n_moments, int n_copies, double per_step) {
    extern __shared__ double shared_memory[];
    Histogram bins = {shared_memory, edges, lookup, n_edges,
                      n_cells, n_moments, n_copies, per_step, 0};
    bins.clear();
    const int size = n_rows * n_cols;
    for (int at = blockIdx.x * blockDim.x + threadIdx.x; at < size; at += gridDim.x * blockDim.x) {
        const int i = at / n_cols, j = at % n_cols;
        if (on_diagonal && j <= i) continue;
        REAL total = 0;
        for (int fold = 0; fold < n_folds; ++fold) total += grams[(long long)fold * size + at];
        for (int fold = 0; fold < n_folds; ++fold) {
            const REAL* const scale = scales + 6 * fold;
            const REAL per_train = scale[0], train_scale = scale[1];
            const REAL per_test = scale[2], test_scale = scale[3];
            const REAL gram = grams[(long long)fold * size + at];
            const REAL means = row_sums[fold * n_rows + i] * col_sums[fold * n_cols + j];
            const REAL train = (total - gram - means * per_train) * train_scale;
            double w = 1;
            if (adaptive) {
                const REAL excess = scale[4], rate_per_row = scale[5];
                const REAL moment = fourth[(long long)fold * size + at];
                const REAL spread = (moment - excess * train * train) * rate_per_row;
                w = sqrt(spread > least_spread ? spread : least_spread);
            }
            bins.add(train, (gram - means * per_test) * test_scale, w, adaptive);
        }
    }
    bins.write(tables);
}

// The same for covariances that are ready: those of data with gaps, or of overlapping folds.
extern "C" __global__ void bin_entries(
    const REAL* train, const REAL* test,  // (folds, rows, cols)
    const REAL* weight,                   // the same, read only if adaptive
    int n_folds, int n_rows, int n_cols, int on_diagonal, int adaptive,
    const double* edges, const int* lookup, double* tables,
    int n_edges, int n_cells, int n_moments, int n_copies, double per_step) {
    extern __shared__ double shared_memory[];
    Histogram bins = {shared_memory, edges, lookup, n_edges,
                      n_cells, n_moments, n_copies, per_step, 0};
    bins.clear();
    const int size = n_rows * n_cols;
    for (int at = blockIdx.x * blockDim.x + threadIdx.x; at < size; at += gridDim.x * blockDim.x) {
        if (on_diagonal && at / n_cols >= at % n_cols) continue;
        for (long long entry = at; entry < (long long)n_folds * size; entry += size) {
            bins.add(train[entry], test[entry], adaptive ? weight[entry] : 1, adaptive);
        }
    }
    bins.write(tables);
}

// Add up any columns by a bin that is known for each of their rows.
extern "C" __global__ void bin_sums(
    const double* columns,  // (moments, size)
    const int* index, int size, double* tables, int n_bins, int n_moments, int n_copies) {
    extern __shared__ double shared_memory[];
    Histogram bins = {shared_memory, nullptr, nullptr, n_bins - 1, 0, n_moments, n_copies, 0, 0};
    bins.clear();
    for (int at = blockIdx.x * blockDim.x + threadIdx.x; at < size; at += gridDim.x * blockDim.x) {
        double* const sums = bins.own() + index[at] * n_moments * n_copies;
        for (int k = 0; k < n_moments; ++k) atomicAdd(sums + k * n_copies, columns[(long long)k * size + at]);
    }
    bins.write(tables);
}

// List the flat positions in a tile at which |key| >= cutoff, in no fixed order.
extern "C" __global__ void survivors(const REAL* keys, int* positions, int* count, int n_rows,
                                     int n_cols, int on_diagonal, REAL cutoff) {
    const int size = n_rows * n_cols;
    for (int at = blockIdx.x * blockDim.x + threadIdx.x; at < size; at += gridDim.x * blockDim.x) {
        if (magnitude(keys[at]) >= cutoff && !(on_diagonal && at % n_cols <= at / n_cols)) {
            positions[atomicAdd(count, 1)] = at;
        }
    }
}
