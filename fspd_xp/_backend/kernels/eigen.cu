// The eigenvalues, and if wanted the eigenvectors, of many small symmetric matrices in one launch.
// Its twin is LAPACK's eigh. cuSOLVER's batched routine is Jacobi's method, which takes about ten
// times the arithmetic. The GPU benchmark times the two.
//
// A block takes a matrix, with a thread for each column. Householder reflections make it
// tridiagonal, and implicit QR steps with Wilkinson's shift make that diagonal (Golub and Van Loan
// 2013, sections 8.3.1 to 8.3.5). A matrix is read along its rows only, so that neighbouring threads
// read neighbouring memory.

__device__ inline double absolute(double value) { return value < 0 ? -value : value; }

struct Eigenproblem {
    double* matrix;  // (n, n), overwritten
    double* basis;   // (n, n): the transformation so far, a row for each eigenvector; or null
    double *diagonal, *off_diagonal, *first, *second;  // n each, in shared memory
    int n, column;

    // Divide by the largest entry, so that no square leaves the range of double.
    __device__ double normalise() {
        double largest = 0;
        for (int i = 0; i < n; ++i) {
            if (absolute(matrix[i * n + column]) > largest) largest = absolute(matrix[i * n + column]);
        }
        first[column] = largest;
        __syncthreads();
        for (int i = 0; i < n; ++i) largest = first[i] > largest ? first[i] : largest;
        const double scale = largest > 0 ? largest : 1;
        for (int i = 0; i < n; ++i) {
            matrix[i * n + column] /= scale;
            if (basis) basis[i * n + column] = i == column;
        }
        __syncthreads();
        return scale;
    }

    // Clear row k beyond the first off-diagonal, by the reflection I - beta v v'.
    __device__ void reflect(int k) {
        double *const v = first, *const image = second;
        const double* const row = matrix + k * n;
        double squares = 0;
        for (int i = k + 1; i < n; ++i) squares += row[i] * row[i];
        const double length = row[k + 1] < 0 ? -sqrt(squares) : sqrt(squares);
        const double beta = squares > 1e-200 ? 1 / (squares + length * row[k + 1]) : 0;
        v[column] = row[column] + (column == k + 1 ? length : 0);
        if (column == k) off_diagonal[k] = -length;
        __syncthreads();

        double sum = 0;
        for (int i = k + 1; i < n && column > k; ++i) sum += matrix[i * n + column] * v[i];
        image[column] = beta * sum;
        __syncthreads();

        double half = 0;
        for (int i = k + 1; i < n; ++i) half += beta / 2 * image[i] * v[i];
        const double own = image[column] - half * v[column];
        for (int i = k + 1; i < n && column > k; ++i) {
            matrix[i * n + column] -= v[i] * own + (image[i] - half * v[i]) * v[column];
        }
        if (basis) {
            double along = 0;
            for (int i = k + 1; i < n; ++i) along += basis[i * n + column] * v[i];
            for (int i = k + 1; i < n; ++i) basis[i * n + column] -= beta * along * v[i];
        }
        __syncthreads();
    }

    __device__ bool is_negligible(int k) const {
        const double beside = absolute(diagonal[k]) + absolute(diagonal[k + 1]);
        return !(absolute(off_diagonal[k]) > 1e-16 * beside + 1e-20);
    }

    // One QR step on rows low to high. The rotations' cosines and sines go to `first` and `second`.
    __device__ void chase_bulge(int low, int high) {
        const double half = (diagonal[high - 1] - diagonal[high]) / 2, corner = off_diagonal[high - 1];
        const double root = sqrt(half * half + corner * corner);
        const double shift = diagonal[high] - corner * corner / (half < 0 ? half - root : half + root);
        double x = diagonal[low] - shift, bulge = off_diagonal[low];
        for (int k = low; k < high; ++k) {
            const double length = sqrt(x * x + bulge * bulge);
            const double c = length > 1e-150 ? x / length : 1, s = length > 1e-150 ? bulge / length : 0;
            if (k > low) off_diagonal[k - 1] = length;
            const double a = diagonal[k], b = off_diagonal[k], d = diagonal[k + 1];
            const double moved = s * (s * (d - a) + 2 * c * b);
            diagonal[k] = a + moved;
            diagonal[k + 1] = d - moved;
            x = off_diagonal[k] = c * s * (d - a) + (c * c - s * s) * b;
            if (k + 1 < high) {
                bulge = s * off_diagonal[k + 1];
                off_diagonal[k + 1] *= c;
            }
            first[k] = c;
            second[k] = s;
        }
    }

    // The steps are serial, so one thread takes them. `range` tells the others what to rotate.
    __device__ void diagonalise(double* range) {
        int high = n - 1;
        for (int step = 0; step < 30 * n; ++step) {
            while (column == 0) {
                while (high > 0 && is_negligible(high - 1)) --high;
                int low = high;
                while (low > 0 && !is_negligible(low - 1)) --low;
                if (low < high) chase_bulge(low, high);
                range[0] = low;
                range[1] = high;
                if (basis || low == high || ++step >= 30 * n) break;  // without a basis, go right on
            }
            __syncthreads();
            const int from = (int)range[0], to = (int)range[1];
            if (!basis || from == to) return;
            for (int k = from; k < to; ++k) {
                const double upper = basis[k * n + column], lower = basis[(k + 1) * n + column];
                basis[k * n + column] = first[k] * upper + second[k] * lower;
                basis[(k + 1) * n + column] = first[k] * lower - second[k] * upper;
            }
            __syncthreads();
        }
    }
};

// The eigenvalues rise. With vectors, those overwrite each matrix, as its columns.
extern "C" __global__ void small_eigh(double* matrices, double* bases, double* values, int with_vectors) {
    extern __shared__ double shared_memory[];  // four for each thread, and two more
    const int n = blockDim.x, column = threadIdx.x;
    const long long start = (long long)blockIdx.x * n * n;
    Eigenproblem problem = {matrices + start, with_vectors ? bases + start : nullptr,
                            shared_memory, shared_memory + n, shared_memory + 2 * n,
                            shared_memory + 3 * n, n, column};
    const double scale = problem.normalise();
    for (int k = 0; k + 1 < n; ++k) problem.reflect(k);
    problem.diagonal[column] = problem.matrix[column * n + column];
    __syncthreads();
    problem.diagonalise(shared_memory + 4 * n);

    const double own = problem.diagonal[column];
    int rank = 0;
    for (int i = 0; i < n; ++i) rank += problem.diagonal[i] < own || (problem.diagonal[i] == own && i < column);
    values[(long long)blockIdx.x * n + rank] = own * scale;
    for (int i = 0; i < n && with_vectors; ++i) problem.matrix[i * n + rank] = problem.basis[column * n + i];
}
