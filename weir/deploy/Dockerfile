# From the repository's root:  docker build -f weir/deploy/Dockerfile -t weir .
FROM rust:1-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked -p weir

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /src/target/release/weir /bin/weir
# Envoy Gateway and Istio start this name, with no arguments.
RUN ln -s weir /bin/ratelimit

ENV HOST=0.0.0.0 GRPC_HOST=0.0.0.0
USER 65534:65534
EXPOSE 8080 8081
CMD ["/bin/ratelimit"]
