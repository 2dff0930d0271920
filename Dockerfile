# docs/install.md shows how to run this image.

FROM rust:1.95-slim-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo install --locked --path . --root /installed

FROM debian:bookworm-slim
# The link serves a site file without `data_dir`, whose data goes to `data` beside it.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 8470 --user-group --groups dialout --home-dir /var/lib/wattloop wattloop \
    && install -d -m 0750 -o wattloop -g wattloop /var/lib/wattloop \
    && mkdir /etc/wattloop \
    && ln -s /var/lib/wattloop /etc/wattloop/data
COPY --from=build /installed/bin/wattloop /usr/bin/wattloop
USER wattloop
ENV WATTLOOP_CONFIG=/etc/wattloop/wattloop.toml
WORKDIR /var/lib/wattloop
VOLUME /var/lib/wattloop
EXPOSE 8470
ENTRYPOINT ["wattloop"]
CMD ["run"]
