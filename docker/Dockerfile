# From the project's root: docker build -f docker/Dockerfile -t mixid .
ARG BASE=debian:bookworm-slim

FROM ${BASE} AS python
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates python3 \
    && rm -rf /var/lib/apt/lists/*

FROM python AS build
RUN apt-get update && apt-get install -y --no-install-recommends python3-venv
COPY . /src
# python-can's extra is for the udp_multicast bus between containers.
RUN python3 -m venv /opt/mixid \
    && /opt/mixid/bin/pip install --no-cache-dir '/src[web]' 'python-can[multicast]'

FROM python
COPY --from=build /opt/mixid /opt/mixid
COPY docker/entrypoint.sh /opt/mixid/
RUN useradd --uid 10001 --user-group --no-create-home --shell /usr/sbin/nologin mixid \
    && install -d -o mixid -g mixid /var/lib/mixid /var/cache/mixid
# The kernels are compiled at the first start, for the CPU that runs them.
ENV PATH=/opt/mixid/bin:$PATH STATE_DIRECTORY=/var/lib/mixid CACHE_DIRECTORY=/var/cache/mixid
USER 10001
WORKDIR /etc/mixid
ENTRYPOINT ["/bin/sh", "/opt/mixid/entrypoint.sh"]
CMD ["run", "--config", "mixid.toml"]
