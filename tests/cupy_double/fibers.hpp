// Run a kernel inside the test's own process. Each CUDA thread is a fiber, and they take turns at
// the barriers. That is quick, and finds no races: threads.hpp is for those.
#undef _FORTIFY_SOURCE  // which forbids a jump to another stack
#include <setjmp.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#include <utility>

#include "device.hpp"

static Dim threadIdx, blockIdx;
static unsigned own_thread() { return threadIdx.x; }

template <class T> T atomicAdd(T* address, T value) {
    const T before = *address;
    *address += value;
    return before;
}

namespace fibers {
constexpr int most = 1024, stack_bytes = 1 << 16;
static jmp_buf saved[most], scheduler;
static bool is_running[most];
static unsigned n_made;
static void (*body)();

static void give_way() {
    if (!_setjmp(saved[threadIdx.x])) _longjmp(scheduler, 1);
}

static void resume(unsigned thread) {
    threadIdx.x = thread;
    if (!_setjmp(scheduler)) _longjmp(saved[thread], 1);
}

// A fiber is made once, and runs its thread of every block.
static void live() {
    for (;;) {
        give_way();
        body();
        is_running[threadIdx.x] = false;
    }
}

static void make_next() {
    static ucontext_t context;
    getcontext(&context);
    context.uc_stack.ss_sp = malloc(stack_bytes);
    context.uc_stack.ss_size = stack_bytes;
    makecontext(&context, live, 0);
    threadIdx.x = n_made++;
    if (!_setjmp(scheduler)) setcontext(&context);
}

struct Barrier {
    unsigned arrived, round;
    void wait(unsigned parties) {
        const unsigned entered = round;
        if (++arrived == parties) arrived = 0, ++round;
        while (round == entered) give_way();
    }
};
static Barrier of_block, of_warps[most / 32];

static void run_block() {
    memset(is_running, true, blockDim.x);
    for (bool any = true; any;) {
        any = false;
        for (unsigned thread = 0; thread < blockDim.x; ++thread) {
            if (is_running[thread]) resume(thread);
            any |= is_running[thread];
        }
    }
}
}  // namespace fibers

static void __syncthreads() { fibers::of_block.wait(blockDim.x); }
static void sync_warp() { fibers::of_warps[threadIdx.x / 32].wait(32); }

struct Launch {
    long blocks, threads, shared_bytes;
    const char* type_codes;
    void** addresses;  // of each array's first element, and of each number
};

template <class T> T argument(void* address) {
    if constexpr (std::is_pointer_v<T>) return static_cast<T>(address);
    else return *static_cast<T*>(address);
}

template <class... T, size_t... place>
void call(void (*kernel)(T...), void** addresses, std::index_sequence<place...>) {
    kernel(argument<T>(addresses[place])...);
}

// Returns what is wrong with the launch, or null.
template <class... T> const char* run(void (*kernel)(T...), const Launch& launch) {
    const char wanted[] = {type_code<T>()..., 0};
    if (strcmp(wanted, launch.type_codes)) return "wrong arguments";
    if (launch.blocks <= 0 || launch.threads > fibers::most) return "invalid launch";
    if (launch.shared_bytes > long(sizeof shared_memory)) return "too much shared memory";

    static void (*current)(T...);
    static void** addresses;
    current = kernel, addresses = launch.addresses;
    fibers::body = [] { call(current, addresses, std::index_sequence_for<T...>()); };
    gridDim.x = launch.blocks, blockDim.x = launch.threads;
    while (fibers::n_made < blockDim.x) fibers::make_next();
    for (blockIdx.x = 0; blockIdx.x < gridDim.x; ++blockIdx.x) {
        memset(shared_memory, 0xff, launch.shared_bytes);  // NaN, as it holds anything at first
        fibers::run_block();
    }
    return nullptr;
}
