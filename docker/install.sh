#!/bin/sh
# Usage: install.sh PYTHON
# Installs this checkout for PYTHON. TORCH_INDEX, if not empty, is the index that torch comes from,
# and TORCH may name its version.
set -eu
python=$1
source=$(dirname "$0")/..

# Whatever is there stays at its version: Gadgetron's own gadgets were built against it.
pins=$(mktemp)
"$python" -m pip list --format=freeze | grep -iE '^(numpy|scipy|ismrmrd|xsdata|h5py|gadgetron)==' >"$pins" || true

"$python" -m pip install --no-cache-dir ${TORCH_INDEX:+--index-url "$TORCH_INDEX"} --constraint "$pins" "${TORCH:-torch}"
"$python" -m pip install --no-cache-dir --constraint "$pins" "$source"
rm "$pins"
