// As much of CUDA as the kernels use. fibers.hpp and threads.hpp each add the barriers.
#include <math.h>

#include <type_traits>

#define __global__
#define __device__
#define __shared__
#define __launch_bounds__(...)

struct Dim { unsigned x; };
static Dim blockDim, gridDim;
extern "C" { alignas(16) double shared_memory[48 * 1024 / sizeof(double)]; }

inline double rsqrt(double value) { return 1 / sqrt(value); }
inline void __threadfence() {}

static void sync_warp();
static unsigned own_thread();
template <class T> T __shfl_xor_sync(unsigned, T value, int lanes) {
    static T offers[1024];
    offers[own_thread()] = value;
    sync_warp();
    const T taken = offers[own_thread() ^ lanes];
    sync_warp();
    return taken;
}

// CuPy checks no argument's type, so the harness does: a letter for each, in upper case for arrays.
template <class T> constexpr char type_code() {
    using Element = std::remove_cv_t<std::remove_pointer_t<T>>;
    const bool is_wide = sizeof(Element) == 8;
    const char code = std::is_integral_v<Element> ? (is_wide ? 'l' : 'i') : (is_wide ? 'd' : 'f');
    return std::is_pointer_v<T> ? code - 'a' + 'A' : code;
}
