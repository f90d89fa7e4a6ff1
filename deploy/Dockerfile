# From the top of the repository: docker build -f deploy/Dockerfile -t ctds-dask:0.1.0 .
FROM python:3.11-slim
# The wheels of rasterio link to the system's expat.
RUN apt-get update && apt-get install -y --no-install-recommends libexpat1 && rm -rf /var/lib/apt/lists/*
COPY pyproject.toml README.md LICENSE requirements.lock /opt/ctds/
COPY ctds_dask /opt/ctds/ctds_dask
RUN pip install --no-cache-dir -c /opt/ctds/requirements.lock "/opt/ctds[gateway,kubernetes,s3]" \
    && useradd --create-home --uid 1000 ctds
# Dask Gateway runs `dask-scheduler` and `dask-worker` by default, and distributed no longer has them.
RUN for role in scheduler worker; do printf '#!/bin/sh\nexec dask %s "$@"\n' $role > /usr/local/bin/dask-$role && chmod 755 /usr/local/bin/dask-$role; done
ENV NUMBA_CACHE_DIR=/tmp/numba MPLCONFIGDIR=/tmp/matplotlib
USER 1000
WORKDIR /data
CMD ["ctds", "--help"]
