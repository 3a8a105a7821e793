// What the kernels share. This text goes before that of each .cu file. NVRTC compiles them without
// headers, with REAL defined as float or as double.

// Add up `value` over each team of `lanes` neighbouring threads, a power of two up to 32. Every
// thread of the warp must call it. The order is fixed, so the sum has the same bits each time.
template <class T> __device__ T team_sum(T value, int lanes) {
    for (int step = lanes / 2; step > 0; step /= 2) value += __shfl_xor_sync(0xffffffffu, value, step);
    return value;
}

// The stored entries of one row of a matrix that is dense or CSR.
struct Row {
    const REAL* values;
    const int* columns;  // null if dense
    int length;

    __device__ Row(const int* indptr, const int* indices, const REAL* all, int p, int is_dense, int row) {
        const long long first = is_dense ? (long long)row * p : indptr[row];
        values = all + first;
        columns = is_dense ? nullptr : indices + first;
        length = is_dense ? p : indptr[row + 1] - indptr[row];
    }
    __device__ int column(int k) const { return columns ? columns[k] : k; }
};
