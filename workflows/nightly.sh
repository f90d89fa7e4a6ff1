#!/bin/sh
# Pull a Movebank study, then fit what changed. A failed pull stops the run. See docs/scale/incoming.md.
# Usage: nightly.sh MOVEBANK_ID FOLDER [options of ctds run]
set -eu
usage="usage: nightly.sh MOVEBANK_ID FOLDER [options of ctds run]"
id=${1:?$usage}
mkdir -p "${2:?$usage}"
folder=$(cd "$2" && pwd)
shift 2

export CTDS_ARCHIVE="$folder/movebank.parquet"
ctds pull "$id" "$CTDS_ARCHIVE"
exec ctds run "$(dirname "$0")/nightly.yaml" --out "$folder/results" "$@"
