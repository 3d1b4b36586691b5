# Either image can be replaced with --build-arg. A builder that already has /usr/local/bin/evenkeel
# supplies that binary, and nothing is compiled.
ARG EVENKEEL_BUILDER=rust:1-bookworm
ARG EVENKEEL_BASE=debian:bookworm-slim

FROM ${EVENKEEL_BUILDER} AS build
WORKDIR /src
COPY . .
RUN test -x /usr/local/bin/evenkeel || cargo install --locked --path . --root /usr/local

FROM ${EVENKEEL_BASE}
COPY --from=build /usr/local/bin/evenkeel /usr/local/bin/evenkeel
# The binary needs the system's OpenSSL, which a slim image lacks.
RUN evenkeel --version || { \
      apt-get update && apt-get install --yes --no-install-recommends libssl3 && \
      rm -r /var/lib/apt/lists/* && evenkeel --version; }
RUN install -d -o 999 -g 999 /data
USER 999:999
WORKDIR /data
VOLUME /data
EXPOSE 6379 16379
ENTRYPOINT ["evenkeel"]
