// The twin of masked.py.
//
// A block takes one row at a time, in runs of as many entries as it has threads. First each thread
// forms one entry. Then each thread takes columns of the product, and adds the run to them.
extern "C" __global__ void masked_rows(
    const int* indptr, const int* indices, const REAL* target, const REAL* inverse_weights,
    const REAL* factors,  // (p, rank)
    REAL* entries,        // (non-zeros,)
    REAL* product,        // (p, rank), added to
    double* squares,      // (p,), added to
    int rank, int start, int stop) {
    extern __shared__ double shared_memory[];
    REAL* const run = (REAL*)shared_memory;
    const int lane = threadIdx.x, lanes = blockDim.x;
    for (int row = start + blockIdx.x; row < stop; row += gridDim.x) {
        const REAL* const own = factors + (long long)row * rank;
        double moved = 0;
        for (int first = indptr[row]; first < indptr[row + 1]; first += lanes) {
            const int left = indptr[row + 1] - first, count = left < lanes ? left : lanes;
            if (lane < count) {
                const int at = first + lane;
                const REAL* const other = factors + (long long)indices[at] * rank;
                REAL dot = 0;
                for (int k = 0; k < rank; ++k) dot += own[k] * other[k];
                run[lane] = entries[at] = target[at] + inverse_weights[at] * dot;
                moved += inverse_weights[at] * dot * dot;
            }
            __syncthreads();  // the run is formed
            for (int k = lane; k < rank; k += lanes) {
                REAL sum = 0;
                for (int n = 0; n < count; ++n) {
                    sum += run[n] * factors[(long long)indices[first + n] * rank + k];
                }
                product[(long long)row * rank + k] += sum;
            }
            __syncthreads();  // the run is used
        }
        if (moved != 0) atomicAdd(squares + row, moved);
    }
}
