# Build from the project's root:
#   docker build -f docker/Dockerfile -t fspd-xp .
#   docker build -f docker/Dockerfile -t fspd-xp:cuda13 --build-arg CUDA=13 .
#
# The CUDA libraries and headers come as wheels, so the host needs only the driver and the NVIDIA
# Container Toolkit. The nvidia/cuda runtime images lack the headers that CuPy compiles with.
ARG BASE=python:3.11-slim
FROM ${BASE} AS build
ARG CUDA=12
COPY pyproject.toml README.md LICENSE docker/install.sh docker/entrypoint.sh /src/
COPY fspd_xp /src/fspd_xp
RUN sh /src/install.sh /src /opt/fspd-xp "${CUDA}"

FROM ${BASE}
COPY --from=build /opt/fspd-xp /opt/fspd-xp
RUN useradd --uid 1000 --create-home fspd && install -d -m 1777 /data /tmp/fspd-xp

# A volume on /tmp/fspd-xp keeps the compiled kernels. It takes that folder's mode, so any --user
# may write to it, and the entry point adds the user's number to each cache's name.
# Kubernetes and --runtime=nvidia show no GPU without NVIDIA_VISIBLE_DEVICES.
ENV PATH="/opt/fspd-xp/bin:${PATH}" \
    CUPY_CACHE_DIR=/tmp/fspd-xp/cupy \
    CUDA_CACHE_PATH=/tmp/fspd-xp/cuda \
    NUMBA_CACHE_DIR=/tmp/fspd-xp/numba \
    MPLCONFIGDIR=/tmp/fspd-xp/matplotlib \
    NVIDIA_VISIBLE_DEVICES=all \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility

USER 1000
WORKDIR /data
ENTRYPOINT ["entrypoint.sh"]
CMD ["doctor"]
