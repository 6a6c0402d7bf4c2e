# docker build -f docker/Dockerfile -t pdeflow .
# BASE is any Debian or Ubuntu whose python3 is 3.12 or newer.
ARG BASE=debian:trixie-slim
FROM ${BASE}

# Forms are compiled at run time, so the compiler stays.
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates gcc libc6-dev python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml README.md constraints.txt /tmp/source/
COPY pdeflow /tmp/source/pdeflow
RUN python3 -m venv /opt/pdeflow \
    && /opt/pdeflow/bin/pip install --no-cache-dir --constraint /tmp/source/constraints.txt "/tmp/source[binary]" \
    && rm -rf /tmp/source \
    && useradd --create-home --uid 10001 pdeflow \
    && install -d -o pdeflow /data

# Under /tmp the cache needs neither the image nor the home to be writable.
ENV PATH=/opt/pdeflow/bin:$PATH OMP_NUM_THREADS=1 XDG_CACHE_HOME=/tmp/pdeflow
USER pdeflow
WORKDIR /data
CMD ["pdeflow", "--help"]
