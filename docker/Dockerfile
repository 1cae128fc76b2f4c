# The server, which docker/build.sh builds, and the packages for a scanner, which docker/package.py does.
FROM debian:bookworm-slim AS base
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates python3-venv \
    && rm -rf /var/lib/apt/lists/* \
    && python3 -m venv /opt/ir2d2 \
    && useradd --uid 1000 --create-home ir2d2 \
    && install -d -o ir2d2 -m 700 /data
COPY docker/healthcheck.py docker/leaflet.py docker/start-fire.sh /opt/ir2d2/
ENV PATH=/opt/ir2d2/bin:/usr/local/bin:/usr/bin:/bin
WORKDIR /data
EXPOSE 9002
HEALTHCHECK --interval=30s --timeout=10s --start-period=60s CMD ["python", "/opt/ir2d2/healthcheck.py"]
CMD ["ir2d2", "serve", "--host", "0.0.0.0"]

# torch's ordinary Linux wheels bring the CUDA libraries; the host brings the driver.
FROM base AS cuda
ARG TORCH_INDEX=
COPY . /tmp/source
RUN /tmp/source/docker/install.sh /opt/ir2d2/bin/python && rm -r /tmp/source
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 1000

# OpenRecon and FIRE both run the server as root.
FROM base AS scanner
ARG TORCH TORCH_INDEX
COPY . /tmp/source
RUN /tmp/source/docker/install.sh /opt/ir2d2/bin/python && rm -r /tmp/source
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility
CMD ["ir2d2", "serve", "--host", "0.0.0.0", "--config", "inline"]

FROM debian:bookworm-slim AS chroot-maker
COPY --from=scanner / /rootfs
COPY docker/make-chroot.sh /
RUN /make-chroot.sh /rootfs /chroot.img

FROM scratch AS chroot
COPY --from=chroot-maker /chroot.img /

FROM base AS cpu
ARG TORCH_INDEX=https://download.pytorch.org/whl/cpu
COPY . /tmp/source
RUN /tmp/source/docker/install.sh /opt/ir2d2/bin/python && rm -r /tmp/source
USER 1000
