// One step of LOBPCG toward both ends of a spectrum, in one launch and one pass over the matrix.
// Its twin, for one end, is _linalg/lobpcg.py. The second end is the lowest of -A.
//
// Each end has a basis V of four vectors: two Ritz vectors, the last direction, and the search
// vector w. Beside it stands U = (A - theta) V, for the present Rayleigh quotient theta. A step
//   1. mixes the basis into new Ritz vectors and a direction, of which x is the first;
//   2. takes w = (A - old theta) x, the same mixture of U, and multiplies it by A;
//   3. adds up the Gram matrices V'V and V'U, from which the last block to end finds the next mix.
// The textbook's w has the new theta. That differs by a multiple of x, so it spans the same space.
// Step 2 needs the w of other blocks, which cannot be waited for. So each thread forms the entries
// that it reads, unless the matrix is so large that a launch of `lobpcg_search` is cheaper.
//
// U drifts from the true products. So an end that seems to have converged starts again from its x
// alone, and only the residual of that fresh product counts.

constexpr int BASIS = 4, KEPT = 2, SEARCH = BASIS - 1;
constexpr int RECORD = 2 * BASIS;       // a variable's entries of V and U, for one end
constexpr int GRAM = BASIS * RECORD;    // V'[V U], for one end
constexpr int STAGED = 2 * RECORD + 1;  // the odd length spreads rows over the banks of shared memory

// The state of one end. cuda_launch.py knows the places of its first five numbers.
struct End {
    double theta, residual, steps, has_converged;
    double mix[BASIS][SEARCH];
    double change;  // in theta, since U was formed
    double age;     // steps since the last start. The step at age 0 multiplies x itself.

    __device__ double search(const double* record) const {
        const double* const source = age == 0 ? record : record + BASIS;
        double sum = 0;
        for (int k = 0; k < BASIS; ++k) sum += mix[k][0] * source[k];
        return sum;
    }

    __device__ void advance(const double* record, double w, double image, double* next) const {
        for (int column = 0; column < SEARCH; ++column) {
            double v = 0, u = 0;
            for (int k = 0; k < BASIS && age > 0; ++k) {
                v += mix[k][column] * record[k];
                u += mix[k][column] * record[BASIS + k];
            }
            next[column] = v;
            next[BASIS + column] = u - change * v;
        }
        next[SEARCH] = w;
        next[BASIS + SEARCH] = image - theta * w;
    }
};
constexpr int END = sizeof(End) / sizeof(double);

// The small eigenproblem. Its arrays are in shared memory, and one thread works on them.
struct RayleighRitz {
    double gram[BASIS][RECORD];
    double axes[BASIS][BASIS];       // each row is a vector, as a mixture of V
    double projected[BASIS][BASIS];  // of A - theta, on those vectors

    // a'Mb, where M is V'V for `half` 0 and V'U for 1. Only M's lower triangle is read.
    __device__ double form(const double* a, const double* b, int half) const {
        double sum = 0;
        for (int i = 0; i < BASIS; ++i) {
            for (int j = 0; j < BASIS; ++j) {
                sum += a[i] * b[j] * gram[i > j ? i : j][half * BASIS + (i > j ? j : i)];
            }
        }
        return sum;
    }

    // By Gram and Schmidt. A vector that adds next to nothing becomes zero, with the last rank.
    __device__ void orthonormalise() {
        for (int k = 0; k < BASIS; ++k) {
            for (int i = 0; i < BASIS; ++i) axes[k][i] = i == k;
            for (int j = 0; j < k; ++j) {
                const double along = form(axes[j], axes[k], 0);
                for (int i = 0; i <= j; ++i) axes[k][i] -= along * axes[j][i];
            }
            const double squares = form(axes[k], axes[k], 0);
            const double scale = squares > 1e-4 * gram[k][k] ? rsqrt(squares) : 0;
            for (int i = 0; i <= k; ++i) axes[k][i] *= scale;
            for (int j = 0; j <= k; ++j) projected[j][k] = projected[k][j] = form(axes[j], axes[k], 1);
            if (scale == 0) projected[k][k] = 4;  // the spectrum lies within 2 of theta
        }
    }

    __device__ void rotate(int i, int j, double cosine, double sine) {
        for (int k = 0; k < BASIS; ++k) {
            const double a = axes[i][k], b = axes[j][k], c = projected[i][k], d = projected[j][k];
            axes[i][k] = cosine * a - sine * b, axes[j][k] = sine * a + cosine * b;
            projected[i][k] = cosine * c - sine * d, projected[j][k] = sine * c + cosine * d;
        }
        for (int k = 0; k < BASIS; ++k) {
            const double c = projected[k][i], d = projected[k][j];
            projected[k][i] = cosine * c - sine * d, projected[k][j] = sine * c + cosine * d;
        }
    }

    // By Jacobi's method, down to links of size `negligible`. The Ritz values end in rising order.
    __device__ void diagonalise(double negligible) {
        for (int sweep = 0; sweep < 5; ++sweep) {
            for (int i = 0; i < BASIS; ++i) {
                for (int j = i + 1; j < BASIS; ++j) {
                    const double link = projected[i][j], half_gap = (projected[j][j] - projected[i][i]) / 2;
                    if (fabs(link) > negligible) {
                        const double root = sqrt(half_gap * half_gap + link * link);
                        const double run = half_gap < 0 ? half_gap - root : half_gap + root;
                        const double scale = rsqrt(run * run + link * link);
                        rotate(i, j, run * scale, link * scale);
                    }
                    if (projected[j][j] < projected[i][i]) rotate(i, j, 0, 1);
                }
            }
        }
    }

    __device__ void update(End& end, double tol) {
        // w is the residual plus a multiple of x, so its length bounds the residual's.
        const double length = sqrt(gram[SEARCH][SEARCH]);
        if (end.age > 0) end.residual = length;
        end.has_converged = end.age == 1 && length <= tol;
        if (end.has_converged) {  // keep x as it is, in case a smaller `tol` follows
            for (int k = 0; k < BASIS; ++k) {
                for (int column = 0; column < SEARCH; ++column) end.mix[k][column] = k + column == 0;
            }
            end.change = 0;
            return;
        }
        orthonormalise();
        diagonalise(1e-7 * length + 1e-150);

        // The direction is the part of the old x that the kept vectors miss (Duersch et al. 2018).
        double third = 0, fourth = 0;
        for (int k = 0; k < BASIS; ++k) third += axes[KEPT][k] * gram[k][0], fourth += axes[SEARCH][k] * gram[k][0];
        const double squares = third * third + fourth * fourth, scale = squares > 1e-300 ? rsqrt(squares) : 0;
        for (int k = 0; k < BASIS; ++k) {
            end.mix[k][0] = axes[0][k];
            end.mix[k][1] = axes[1][k];
            end.mix[k][KEPT] = scale * (third * axes[KEPT][k] + fourth * axes[SEARCH][k]);
        }
        end.change = projected[0][0];
        end.theta += end.change;
        end.steps += 1;
        end.age = end.age > 1 && length <= 0.9 * tol ? 0 : end.age + 1;
    }
};

// Write both ends' w for each variable, so that a step reads two numbers and not sixteen.
extern "C" __global__ void lobpcg_search(const double* state, const double* records, double* searches, int p) {
    const long long step = (long long)gridDim.x * blockDim.x;
    for (long long at = blockIdx.x * blockDim.x + threadIdx.x; at < 2LL * p; at += step) {
        searches[at] = ((const End*)state)[at % 2].search(records + at * RECORD);
    }
}

// The operator is factor * (A + diagonal), where A's own diagonal is left out.
extern "C" __global__ void lobpcg_step(
    const int* indptr, const int* indices,  // of a CSR matrix; not read if it is dense
    const REAL* values, const double* diagonal,
    const double* records, double* next_records,  // (p, 2, RECORD)
    const double* searches,                       // (p, 2), read only if `has_searches`
    double* state,                                // (2, END)
    volatile double* grams,                       // (blocks, 2, GRAM)
    int* n_ended,                                 // the blocks that have; 0 between launches
    int p, int is_dense, int has_searches,
    int lanes,                                    // the threads that share a row
    double factor, double tol) {
    extern __shared__ double shared_memory[];
    const int thread = threadIdx.x, threads = blockDim.x;
    const int lane = thread % lanes, rows_at_once = threads / lanes;
    End* const ends = (End*)shared_memory;
    double* const sums = shared_memory + 2 * END;  // one for each thread, and one more
    double* const staged = sums + threads + 1;     // (rows_at_once, STAGED), and 128 at least
    if (thread < 2 * END) shared_memory[thread] = state[thread];
    __syncthreads();

    const auto search = [&](int variable, int end) {
        const long long at = 2LL * variable + end;
        return has_searches ? searches[at] : ends[end].search(records + at * RECORD);
    };
    // A thread has one entry of one end's Gram matrix, and shares its rows with some others.
    const int entry = thread % (2 * GRAM), share = thread / (2 * GRAM), n_shares = threads / (2 * GRAM);
    const int left = entry / GRAM * RECORD + entry % GRAM / RECORD, right = entry / GRAM * RECORD + entry % RECORD;
    double sum = 0;
    for (int top = blockIdx.x * rows_at_once; top < p; top += gridDim.x * rows_at_once) {
        const int row = top + thread / lanes;
        double of_low = 0, of_high = 0;
        if (row < p) {
            const Row own(indptr, indices, values, p, is_dense, row);
            for (int k = lane; k < own.length; k += lanes) {
                const int column = own.column(k);
                const double value = column == row ? diagonal[row] : own.values[k];
                of_low += value * search(column, 0);
                of_high += value * search(column, 1);
            }
        }
        of_low = team_sum(of_low, lanes);
        of_high = team_sum(of_high, lanes);
        for (int end = 0; end < 2 && row < p && lane == 0; ++end) {
            const double w = search(row, end);
            const double image = (end ? of_high : of_low) + (is_dense ? 0 : diagonal[row] * w);
            double* const next = staged + thread / lanes * STAGED + end * RECORD;
            ends[end].advance(records + (2LL * row + end) * RECORD, w, (end ? -factor : factor) * image, next);
        }
        __syncthreads();  // the rows are staged
        const int n_rows = p - top < rows_at_once ? p - top : rows_at_once;
        for (int k = thread; k < n_rows * 2 * RECORD; k += threads) {
            next_records[2LL * top * RECORD + k] = staged[k / (2 * RECORD) * STAGED + k % (2 * RECORD)];
        }
        for (int k = share; k < n_rows; k += n_shares) sum += staged[k * STAGED + left] * staged[k * STAGED + right];
        __syncthreads();  // the rows are used
    }

    // All sums have a fixed order, so that a run gives the same bits each time.
    const auto of_all_shares = [&](double own) {
        sums[thread] = own;
        __syncthreads();
        double total = 0;
        for (int k = 0; k < n_shares; ++k) total += sums[k * 2 * GRAM + entry];
        __syncthreads();
        return total;
    };
    sum = of_all_shares(sum);
    if (share == 0) grams[blockIdx.x * 2 * GRAM + entry] = sum;
    __threadfence();  // so that whoever counts this block as ended sees its sums
    __syncthreads();
    if (thread == 0) sums[threads] = atomicAdd(n_ended, 1);
    __syncthreads();
    if (sums[threads] < gridDim.x - 1) return;

    __threadfence();
    sum = 0;
    for (int block = share; block < gridDim.x; block += n_shares) sum += grams[block * 2 * GRAM + entry];
    sum = of_all_shares(sum);
    RayleighRitz* const problems = (RayleighRitz*)staged;
    if (share == 0) problems[entry / GRAM].gram[entry % GRAM / RECORD][entry % RECORD] = sum;
    __syncthreads();
    if (thread < 2) problems[thread].update(ends[thread], tol);
    __syncthreads();
    if (thread < 2 * END) state[thread] = shared_memory[thread];
    if (thread == 0) *n_ended = 0;
}
