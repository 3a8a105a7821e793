// Run a kernel for the sanitizers: as a process, with a thread for each CUDA thread, and blocks in
// turn. The launch comes on standard input, and the arrays that are not const go to standard output.
#include <sanitizer/asan_interface.h>

#include <atomic>
#include <barrier>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <deque>
#include <string>
#include <thread>
#include <tuple>
#include <vector>

#include "device.hpp"

thread_local Dim threadIdx, blockIdx;
std::barrier<>* block_barrier;
std::deque<std::barrier<>> warp_barriers;

static unsigned own_thread() { return threadIdx.x; }
static void sync_warp() { warp_barriers[threadIdx.x / 32].arrive_and_wait(); }
inline void __syncthreads() { block_barrier->arrive_and_wait(); }
template <class T> T atomicAdd(T* address, T value) {
    return std::atomic_ref<T>(*address).fetch_add(value, std::memory_order_relaxed);
}

inline void require(bool holds, const char* what) {
    if (!holds) { std::fprintf(stderr, "%s\n", what); std::exit(3); }
}
template <class T> T next() {
    T value;
    require(std::fread(&value, sizeof value, 1, stdin) == 1, "too few arguments");
    return value;
}

template <class T> struct Argument {
    using Element = std::remove_cv_t<std::remove_pointer_t<T>>;
    Element* data;
    long size;

    Argument() {
        require(next<char>() == type_code<T>(), "wrong argument type");
        size = next<long>();
        data = static_cast<Element*>(std::malloc(size));  // of the exact size, for ASan
        require(std::fread(data, 1, size, stdin) == size_t(size), "short argument");
    }
    T value() const {
        if constexpr (std::is_pointer_v<T>) return data; else return *data;
    }
    void reply() const {
        const long written = std::is_pointer_v<T> && !std::is_const_v<std::remove_pointer_t<T>> ? size : 0;
        std::fwrite(&written, sizeof written, 1, stdout);
        std::fwrite(data, 1, written, stdout);
    }
};

template <class... T> int launch(void (*kernel)(T...)) {
    gridDim.x = next<long>();
    blockDim.x = next<long>();
    const size_t shared = next<long>();
    require(gridDim.x > 0 && blockDim.x <= 1024 && shared <= sizeof shared_memory, "invalid launch");
    ASAN_POISON_MEMORY_REGION(reinterpret_cast<char*>(shared_memory) + shared, sizeof shared_memory - shared);
    const std::tuple<Argument<T>...> arguments{Argument<T>()...};
    require(std::getchar() == EOF, "too many arguments");

    auto spoil = [shared]() noexcept { std::memset(shared_memory, 0xff, shared); };
    std::barrier between_blocks(blockDim.x, spoil);
    std::barrier<> within_block(blockDim.x);
    block_barrier = &within_block;
    for (unsigned first = 0; first < blockDim.x; first += 32) warp_barriers.emplace_back(32);
    {
        std::vector<std::jthread> threads;
        for (unsigned thread = 0; thread < blockDim.x; ++thread) threads.emplace_back([&, thread] {
            threadIdx.x = thread;
            for (blockIdx.x = 0; blockIdx.x < gridDim.x; ++blockIdx.x) {
                if (shared) between_blocks.arrive_and_wait();
                std::apply([&](auto&... each) { kernel(each.value()...); }, arguments);
            }
        });
    }
    std::apply([](auto&... each) { (each.reply(), ...); }, arguments);
    return 0;
}
