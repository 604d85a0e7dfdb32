# From the top of the checkout:
#   docker build -f docker/Dockerfile -t fem-fit .
#   mkdir -p output && docker run --rm --user "$(id -u):$(id -g)" -v "$PWD/output:/data" fem-fit
# Gmsh's wheel for Linux exists for x86-64 alone; other machines emulate it.
FROM --platform=linux/amd64 debian:trixie-slim

# The libraries are Gmsh's, and Mesa's for 3D views without a display.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates \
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

# Python, DOLFINx and a compiler come from conda-forge, so the extra "dolfinx" is passed over.
ARG EXTRAS=all
COPY --from=mambaorg/micromamba:2 /bin/micromamba /usr/local/bin/
COPY pyproject.toml environment.yml requirements-dev.txt README.md LICENSE /src/
COPY scripts/install.sh /src/scripts/
COPY fem_fit /src/fem_fit
RUN extras=$(echo "$EXTRAS" | tr , '\n' | grep -vx dolfinx | paste -sd,) \
    && HOME=/src XDG_CACHE_HOME=/src/.cache DOLFINX=official sh /src/scripts/install.sh /opt/venv \
        --compile --no-cache-dir -c /src/requirements-dev.txt "/src${extras:+[$extras]}" \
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
