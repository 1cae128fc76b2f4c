# Adds ir2d2 and its chains to one of Gadgetron's runtime images, and keeps that image's entry point.
ARG GADGETRON_IMAGE
FROM ${GADGETRON_IMAGE}
ARG GADGETRON_PREFIX=/opt/conda/envs/gadgetron
ARG TORCH_INDEX=https://download.pytorch.org/whl/cpu
USER root
COPY . /tmp/source
RUN /tmp/source/docker/install.sh "$GADGETRON_PREFIX/bin/python" \
    && cp /tmp/source/config/*.xml "$GADGETRON_PREFIX/share/gadgetron/config/" \
    && rm -r /tmp/source
USER 1000
