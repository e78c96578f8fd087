#!/bin/sh
# The K×K blocks of an inverse, in parallel and with no scratch disk, as OUTDIR/ROW-COL.h5.
# The work grows as 4^K, so keep K small. Run it again to compute only the blocks that are missing.
# Usage: [JOBS=2] blocks_xargs.sh MATRIX K OUTDIR
set -eu
export MATRIX="$1" K="$2" OUT="$3"
mkdir -p "$OUT"

seq 0 $((K * K - 1)) | xargs -P "${JOBS:-2}" -n 1 sh -c '
    row=$(($1 / K)) col=$(($1 % K))
    [ -e "$OUT/$row-$col.h5" ] ||
        bri block "$MATRIX" --method bri --k "$K" --row $row --col $col --threads 1 --quiet -o "$OUT/$row-$col.h5"
' sh
