#!/bin/sh
# Usage: build.sh cpu|cuda [DOCKER BUILD OPTIONS]
#        build.sh gadgetron GADGETRON_IMAGE [DOCKER BUILD OPTIONS]
# Builds the image ir2d2:cpu, ir2d2:cuda or ir2d2:gadgetron.
set -eu
cd "$(dirname "$0")/.."

case "${1:-}:${2:+given}" in
cpu:* | cuda:*)
    target=$1
    shift
    label=com.siemens-healthineers.magneticresonance.openrecon.metadata:1.1.0
    metadata=$(base64 <config/openrecon.json | tr -d '\n')
    exec docker build -f docker/Dockerfile --target "$target" -t "ir2d2:$target" --label "$label=$metadata" "$@" .
    ;;
gadgetron:given)
    base=$2
    shift 2
    exec docker build -f docker/gadgetron.Dockerfile --build-arg "GADGETRON_IMAGE=$base" -t ir2d2:gadgetron "$@" .
    ;;
*)
    echo "Usage: build.sh cpu | cuda | gadgetron GADGETRON_IMAGE, then any docker build options" >&2
    exit 2
    ;;
esac
