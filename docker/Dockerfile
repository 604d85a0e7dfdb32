# From the top of the checkout:
#   docker build -f docker/Dockerfile -t fem-fit .
#   mkdir -p output && docker run --rm --user "$(id -u):$(id -g)" -v "$PWD/output:/data" fem-fit
# DOLFINx's wheel exists for x86-64 alone; other machines emulate it.
FROM --platform=linux/amd64 debian:trixie-slim

# The compiler stays, for the energies that are not compiled ahead. The libraries are Gmsh's,
# and Mesa's for 3D views without a display.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev python3-dev python3-venv \
        libglu1-mesa libgl1 libopengl0 libgomp1 libxcursor1 libxft2 libxinerama1 \
        libegl1 libgl1-mesa-dri \
    && rm -rf /var/lib/apt/lists/*

# The caches are in no one's home, as --user may name anyone.
ENV PATH=/opt/venv/bin:$PATH \
    HOME=/tmp \
    XDG_CACHE_HOME=/var/cache/fem-fit \
    NUMBA_CACHE_DIR=/var/cache/fem-fit/numba \
    MPLCONFIGDIR=/var/cache/fem-fit/matplotlib \
    OMP_NUM_THREADS=1

ARG EXTRAS=dolfinx,all
COPY pyproject.toml requirements-dev.txt README.md LICENSE /src/
COPY fem_fit /src/fem_fit
RUN python3 -m venv /opt/venv \
    && pip install --no-cache-dir -c /src/requirements-dev.txt "/src[$EXTRAS]" \
    && rm -rf /src

RUN fem-fit doctor --compile \
    && fem-fit demo --folder /tmp/demo \
    && rm -rf /tmp/demo \
    && chmod -R a+rwX /var/cache/fem-fit \
    && useradd --uid 1000 --no-create-home --home-dir /tmp fit \
    && install -d -m 1777 /data

USER 1000:1000
WORKDIR /data
CMD ["fem-fit", "demo", "--folder", "."]
