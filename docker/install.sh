#!/bin/sh
# install.sh SOURCE PREFIX CUDA: the image's environment, with CuPy and the CUDA libraries.
# CUDA is 12, 13, or none for an image that is only for the CPU.
set -eu
source=$1 prefix=$2 cuda=$3

# CuPy's ctk extra would take any later toolkit, also one that CuPy was not built for.
case "$cuda" in
    12) set -- "${source}[plot,dask,plink,hdf5,r,cuda12]" "cupy-cuda12x[ctk]==14.2.*" "cuda-toolkit<12.10" ;;
    13) set -- "${source}[plot,dask,plink,hdf5,r,cuda13]" "cupy-cuda13x[ctk]==14.2.*" "cuda-toolkit<13.3" ;;
    none) set -- "${source}[plot,dask,plink,hdf5,r]" ;;
    *) echo "CUDA must be 12, 13 or none, not '$cuda'." >&2; exit 2 ;;
esac

python -m venv "$prefix"
"$prefix/bin/python" -m pip install --quiet --no-cache-dir "$@"
install -m 755 "$source/entrypoint.sh" "$prefix/bin/"
"$prefix/bin/fspd-xp" --version
