// One step of the Lanczos recurrence in one launch. Its twin is in _linalg/lanczos.py.
//
// The last launch left a vector u, its image w, the unit vector v before u, and each block's share
// of u.u and u.w. With beta = |u| and alpha = u.w / u.u, the next vector is
//     (w - alpha u) / beta - beta v.
// Its image needs the entries of other blocks, which cannot be waited for. So each thread forms the
// entries that it reads, from a record that fills one 32-byte sector.

struct Recurrence {
    double of_u, of_w, of_v;
    // A record is u, w, v and the variable's scale.
    __device__ double next(const double* record) const {
        return of_u * record[0] + of_w * record[1] + of_v * record[2];
    }
};

// The operator is factor * (S A S + diagonal), where A's own diagonal is left out.
extern "C" __global__ void lanczos_step(
    const int* indptr, const int* indices,  // of a CSR matrix; not read if it is dense
    const REAL* values, const double* diagonal,
    const double* records, double* next_records,  // (p, 4)
    const double* last_sums, double* sums,        // (blocks, 2)
    int p, int is_dense, int is_first,
    int lanes,  // the threads that share a row: a power of two
    double factor) {
    extern __shared__ double shared_memory[];  // two for each thread, and two more
    const int thread = threadIdx.x, threads = blockDim.x;
    double* const totals = shared_memory + 2 * threads;
    if (thread < 2 && !is_first) {
        double total = 0;
        for (int block = 0; block < gridDim.x; ++block) total += last_sums[2 * block + thread];
        totals[thread] = total;
    }
    __syncthreads();

    Recurrence recurrence = {1, 0, 0};
    if (!is_first) {
        const double beta = sqrt(totals[0]);
        const double inverse = beta > 0 ? 1 / beta : 0;  // a run that has broken down stays at 0
        recurrence = {-(totals[1] * inverse * inverse) * inverse, inverse, -beta};
    }

    const int lane = thread % lanes, rows_at_once = threads / lanes;
    double squares = 0, products = 0;
    for (int top = blockIdx.x * rows_at_once; top < p; top += gridDim.x * rows_at_once) {
        const int row = top + thread / lanes;
        double sum = 0;
        if (row < p) {
            const Row own(indptr, indices, values, p, is_dense, row);
            for (int k = lane; k < own.length; k += lanes) {
                const int column = own.column(k);
                const double* const record = records + 4 * (long long)column;
                if (column != row) sum += own.values[k] * (record[3] * recurrence.next(record));
            }
        }
        sum = team_sum(sum, lanes);
        if (row < p && lane == 0) {
            const double* const own = records + 4 * (long long)row;
            double* const next = next_records + 4 * (long long)row;
            const double u = recurrence.next(own);
            const double w = factor * (own[3] * sum + diagonal[row] * u);
            next[0] = u;
            next[1] = w;
            next[2] = own[0] * recurrence.of_w;
            next[3] = own[3];
            squares += u * u;
            products += u * w;
        }
    }

    // The sums have a fixed order, so that a run gives the same bits each time.
    shared_memory[thread] = squares;
    shared_memory[threads + thread] = products;
    __syncthreads();
    if (thread < 2) {
        double total = 0;
        for (int k = 0; k < threads; k += lanes) total += shared_memory[thread * threads + k];
        sums[2 * blockIdx.x + thread] = total;
    }
}
