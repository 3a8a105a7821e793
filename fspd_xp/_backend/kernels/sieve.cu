// The kernels of screening. REAL is the type of the data; the sieve itself is always in float.

__device__ inline float size_of(float sum, float slack, float gain) {
    return ((sum < 0 ? -sum : sum) + slack) * gain;
}

// List the flat positions in a tile that pass the test of `Sieve` in base.py, in no fixed order.
extern "C" __global__ void sift(
    const float* grams,   // (folds, rows, cols)
    const float* fourth,  // the same, read only if adaptive
    const float* whole,   // (rows, cols), read only if adaptive
    const float* means, const float* bars, const float* gains, int* positions, int* count,
    int n_folds, int n_rows, int n_cols, int p, int top, int left, int adaptive, float slack) {
    const int size = n_rows * n_cols;
    for (int at = blockIdx.x * blockDim.x + threadIdx.x; at < size; at += gridDim.x * blockDim.x) {
        const int i = top + at / n_cols, j = left + at % n_cols;
        if (j <= i) continue;
        float total = 0;
        for (int fold = 0; fold < n_folds; ++fold) total += grams[(long long)fold * size + at];
        const float bar = bars[i] * bars[j], own = size_of(total, slack, gains[n_folds]);
        bool passes = adaptive ? own * own >= whole[at] : own >= bar;
        for (int fold = 0; fold < n_folds; ++fold) {
            const long long entry = (long long)fold * size + at;
            const float* const mean = means + (long long)fold * p;
            const float train = size_of(total - grams[entry] - mean[i] * mean[j], slack, gains[fold]);
            passes |= adaptive ? train * train >= fourth[entry] : train >= bar;
        }
        if (passes) positions[atomicAdd(count, 1)] = at;
    }
}

// A thread for each fold of each pair, so that neighbours read neighbouring memory.
extern "C" __global__ void pair_products(
    const REAL* stack,  // (p, folds, length)
    const int* rows, const int* cols,
    REAL* products,     // (folds, pairs)
    int n_folds, int length, int n_pairs) {
    const long long size = (long long)n_folds * n_pairs, step = (long long)gridDim.x * blockDim.x;
    for (long long at = blockIdx.x * blockDim.x + threadIdx.x; at < size; at += step) {
        const long long pair = at / n_folds, fold = at % n_folds;
        const REAL* const a = stack + ((long long)rows[pair] * n_folds + fold) * length;
        const REAL* const b = stack + ((long long)cols[pair] * n_folds + fold) * length;
        REAL total = 0;
        for (int k = 0; k < length; ++k) total += a[k] * b[k];
        products[fold * n_pairs + pair] = total;
    }
}
