"""The sizes at which the library takes another algorithm or another storage, with the reasons.

None of them changes an answer beyond rounding, unless its comment says so. Read them as
``_limits.NAME``, so that a test can lower one and reach a large-p path on a small input.

Other constants stay beside the formula that they belong to: a solver's tolerances and step counts,
a backend's chunk sizes, the levels of the warnings (`_result/warnings.py`), and the limits on files
(`cli/_files/limits.py`).
"""

# Storage

#: Products are faster in CSR form below this density, and in dense form above the next.
SPARSE_BELOW = 0.15
DENSE_ABOVE = 0.5
#: Below this p a dense first stage is built and repaired faster than a sparse one.
SPARSE_FROM = 600
#: On a GPU it is up to so many times that p, with fewer kernels to compile and to launch.
SPARSE_LATER_ON_GPU = 3
#: Below this p, converting a matrix on a GPU to CSR takes more waits than its products save.
GPU_SPARSE_FROM = 3000
#: Up to this p, a dense copy to factor is no larger than the tiles that built the matrix.
DENSE_FACTOR_UP_TO = 400
#: Up to this many factors are added one at a time, which gives the same bits with any BLAS.
FACTORS_SINGLY_UP_TO = 20
#: Below this width, BLAS's band product costs more in calls than CSR does in indices.
BAND_PRODUCTS_FROM = 16

# Passes over the matrix

#: Seconds to import Numba and load a kernel from its cache, and to compile each, at the most. A
#: kernel is used once it saves more than that.
LOAD_SECONDS = 0.8
COMPILE_SECONDS = {"sieve": 3.5, "binning": 2.5, "masked": 1.0}
#: Work that has come twice is taken to come this often, where only a cached kernel is at stake.
REPEATS_EXPECTED = 20
#: Up to this p, the binning kernel's largest tiles would be too few to share among threads.
FEW_TILES_UP_TO = 6000
#: From this p, screening in float32 saves more than its pilot costs. It estimates a part of the
#: cross-validation curve.
SCREEN_FROM = 2000
#: Beyond this share of listed entries, exact cross-validation is faster on a CPU. On a GPU that is
#: fast in float64, it is sooner.
SCREEN_UP_TO_SHARE = 0.2
#: The same for a fixed threshold, whose exact pass has no folds to form and nothing to bin.
SCREEN_FIXED_UP_TO_SHARE = 0.01
#: Up to this width, and a sixteenth of p, a band is formed along its diagonals and not in tiles.
NARROW_BAND_UP_TO = 128
#: Above this p, the most variable columns give a bound that can spare the search for max |sᵢⱼ|.
PILOT_ABOVE = 1024
#: From this n a tile's product dominates, and large tiles beat those that fit the L2 cache.
LARGE_TILES_FROM_ROWS = 1000
#: Up to this many multiplications, OpenBLAS has a kernel that skips packing.
SMALL_PRODUCT_UP_TO = 1e6
#: With missing values, POET's factors need a dense matrix, which ``sparse=True`` refuses above this
#: p.
DENSE_GAPS_UP_TO = 2000

# Tall data

#: From this many values, data with this many rows for each variable is read in chunks. So is
#: sparse data with at least one, and whatever is too large to copy, from this many rows.
STREAM_FROM = 1 << 21
STREAM_FROM_RATIO = 5
STREAM_FROM_ROWS = 1000
#: Values in a chunk on the CPU, whose temporaries then stay in the cache.
STREAM_CHUNK = 1 << 18
#: Each thread holds a chunk, and beyond these few the memory's bandwidth is the limit.
STREAM_THREADS = 5
#: Up to this p, whole sums of products are kept even where a band would do, to read rows once.
STREAM_KEEPS_UP_TO = 1000

# Threads and transfers

#: Below this n·p², a pass runs on one thread. Others would mostly wait for the interpreter, and
#: those of BLAS spin for longer than the pass lasts.
THREADS_FROM = 2e8
#: The same for the side of a dense Cholesky factor.
FACTOR_THREADS_FROM = 1500
#: Chunks, and non-zeros, for each thread, below which waking it costs more than it saves.
CHUNKS_PER_THREAD = 8
NONZEROS_PER_THREAD = 200_000
#: The most elements of an array for a GPU's routines that count in 32 bits, with room to spare
#: for a loop's last step. A dense matrix reaches it above p = 46,339.
INT32_UP_TO = 2**31 - 2**17
#: Bytes in one upload. CuPy stages it through pinned host memory, which it keeps for reuse.
UPLOAD_PIECE = 1 << 24

# Solvers

#: Up to this p, `eigvalsh` is faster than LOBPCG.
EIGVALSH_UP_TO = 600
#: From this p, LOBPCG's basis outgrows the cache, and on a CPU a plain Lanczos run is tried first.
LANCZOS_FROM = 10_000
#: Below this p, NumPy's Cholesky is done before SciPy's faster one could be imported.
LAPACK_FROM = 700
#: Up to this side, a stack of matrices goes to cuSOLVER's batched Jacobi solver.
JACOBI_UP_TO = 32
#: Up to this side, a larger stack goes to our own kernel, which gives each column a thread.
EIGEN_KERNEL_UP_TO = 320
#: cuSOLVER's syevd has been reported to fail above about 25,000 rows.
SYEVD_UP_TO = 24_000
#: A band on a device is halved until it has this many rows. One dense factor is quicker from there.
REDUCE_BAND_TO = 1000
#: The most operations for a direct solver that takes over from a stalled LOBPCG: seconds. Beyond
#: them Lanczos does, unless the user bounded the iterations; then it may take minutes.
QUICK_OPERATIONS = 2e11
FALLBACK_OPERATIONS = 1e13
#: Above this p, if LOBPCG is slow on a matrix that is semidefinite by construction, its smallest
#: eigenvalue is only found to a twentieth of `eps`. The repair may then shift by that much more.
SEMIDEFINITE_ROUGHLY_ABOVE = 3000
#: `solve` always factors within this many operations, which take about a tenth of a second.
ALWAYS_FACTOR_OPERATIONS = 3e9
#: Up to this p, `Gaussian` may keep a factor that fills in entirely. Above, it works by products
#: then, and its log-determinant is an estimate.
KEPT_DENSE_FACTOR_UP_TO = 2000
#: ``verify="auto"`` proves the floor where that costs no more than a dense factor of this size.
CHEAP_PROOF_UP_TO = 2000

# The nearest matrix

#: Up to this many variables, a component is solved to `tol` by eigendecompositions. Above, the
#: low-rank dual stops at `gap`, which changes the answer by that much.
NEAREST_DENSE_UP_TO = 300
#: The same limit where the user gave `tol`. A step takes half a minute at this size.
NEAREST_TOL_UP_TO = 5000
#: Up to this many free entries, a barrier method takes over from a slow ADMM. Its step then takes
#: a fifth of a second.
BARRIER_UP_TO = 2600
#: Fixed entries that link up to this many variables are completed first, by Newton's method.
#: Above, only the search itself shows whether they admit an answer.
COMPLETE_FIXED_UP_TO = 400
#: Unknown entries that touch up to this many variables are completed before any search. Above,
#: the search first shows whether the known ones must move, as that is then the cheaper step.
COMPLETE_FIRST_UP_TO = 1000
#: Variables times steps, from which a device looks for the few variables that lag. Either way the
#: answer is within `gap`.
GPU_LIFTS_LOCALLY_FROM = 3e6
#: Non-zeros times rank, from which the Numba kernel repays its import. The size alone decides,
#: as the kernel rounds differently, and the same call must give the same bits.
MASKED_FUSE_FROM = 1e6

# Stacks

#: Entries in one batch of matrices: on the host few enough for the cache, and for each thread to
#: have several.
STACK_ENTRIES = 1 << 17
STACK_ENTRIES_ON_DEVICE = 1 << 22

# Blend and method="auto". Each of these can change the answer.

#: Above so many rows, and so many for each variable, a fold is scored by its sums alone.
BLEND_SUMS_ABOVE_ROWS = 1000
BLEND_SUMS_ABOVE_RATIO = 5
#: A band may reach this far from the diagonal, or as far as gives this many entries on a side in
#: all the folds.
BLEND_REACH = 64
BLEND_BAND = 6_000_000
#: The most variables times the square of the loadings' rank, which is what a solve costs.
BLEND_LOADINGS = 10**10
#: Above this p, the weights are fitted on so many of the variables, in four runs.
BLEND_FITS_UP_TO = 20_000
#: Up to this p an order may be learned. Its tree takes p² values on the host.
LEARN_ORDER_UP_TO = 10_000
#: Up to this p a threshold is scored by its eigenvalues, and above by Lanczos quadrature.
AUTO_EXACT_UP_TO = 400
#: There it may have the larger of these numbers of non-zeros, in all and in each row.
AUTO_NONZEROS = 1e7
AUTO_NONZEROS_PER_ROW = 100
#: Above this p, thresholds are only tried if the given order does not help.
AUTO_ALWAYS_THRESHOLDS_UP_TO = 3000

# Display

#: Above this p, `Change.largest` of a result with factors searches only the likeliest rows for
#: pairs outside the residual's non-zeros, as all of them take O(p²). This can change the list.
CHANGE_EXACT_UP_TO = 2000
#: Above this p a plot shows only the ends of a spectrum, as all of it takes too long.
PLOT_EIGENVALUES_UP_TO = 3000
#: Above this p the demo asks for sparse results.
DEMO_DENSE_UP_TO = 2000
