#!/bin/sh
# Run fspd-xp with caches of this user's own. One volume may serve several users, and CuPy makes
# its files readable by their owner alone.
user=$(id -u)
export CUPY_CACHE_DIR="$CUPY_CACHE_DIR-$user"
export CUDA_CACHE_PATH="$CUDA_CACHE_PATH-$user"
export NUMBA_CACHE_DIR="$NUMBA_CACHE_DIR-$user"
export MPLCONFIGDIR="$MPLCONFIGDIR-$user"
exec fspd-xp "$@"
