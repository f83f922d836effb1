FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG VERSION=dev
RUN CGO_ENABLED=0 go build -trimpath -ldflags "-s -w -X main.version=$VERSION" -o /out/usr/bin/telos ./cmd/telos \
 && install -D -m 644 /etc/ssl/certs/ca-certificates.crt /out/etc/ssl/certs/ca-certificates.crt \
 && install -m 644 LICENSE /out/ \
 && install -d -m 1777 /out/tmp \
 && install -d -m 700 -o 65532 -g 65532 /out/data

FROM scratch
COPY --from=build /out/ /
USER 65532:65532
WORKDIR /data
# Off loopback the broker lets no anonymous client in; docs/install.md says how to start.
ENV TELOS_DATA=/data TELOS_MQTT=0.0.0.0:1883 TELOS_HTTP=0.0.0.0:8080
VOLUME /data
EXPOSE 1883 8080
# It finds the server's address, and whether that has TLS, in the data folder. A large state takes a while to load.
HEALTHCHECK --interval=10s --timeout=10s --start-period=5m CMD ["/usr/bin/telos", "health"]
ENTRYPOINT ["/usr/bin/telos"]
CMD ["serve"]
