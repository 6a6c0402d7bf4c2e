# docker build -f docker/Dockerfile -t pdeflow .
# BASE is any Debian or Ubuntu, and MICROMAMBA any image that has /bin/micromamba.
ARG BASE=debian:trixie-slim
ARG MICROMAMBA=mambaorg/micromamba:2
FROM ${MICROMAMBA} AS micromamba

FROM ${BASE}
# mpich or openmpi
ARG MPI=mpich

COPY --from=micromamba /bin/micromamba /usr/local/bin/micromamba
COPY pyproject.toml README.md constraints.txt environment.yml /tmp/source/
COPY docker/install.sh /tmp/source/docker/
COPY scripts /tmp/source/scripts
COPY pdeflow /tmp/source/pdeflow
RUN cd /tmp/source \
    && sh docker/install.sh micromamba "$MPI" \
    && rm -rf /tmp/source \
    && useradd --create-home --uid 10001 pdeflow \
    && install -d -o pdeflow /data

# Under /tmp the cache needs neither the image nor the home to be writable.
ENV PATH=/opt/pdeflow/bin:$PATH OMP_NUM_THREADS=1 XDG_CACHE_HOME=/tmp/pdeflow
USER pdeflow
WORKDIR /data
CMD ["pdeflow", "--help"]
