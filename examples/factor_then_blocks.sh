#!/bin/sh
# Factor once, then compute the K×K blocks of the inverse in parallel, as OUTDIR/ROW-COL.h5.
# Run it again after an interruption and it continues.
# Usage: [JOBS=2] factor_then_blocks.sh MATRIX K OUTDIR
set -eu
export K="$2" OUT="$3"
mkdir -p "$OUT"

[ -e "$OUT/factors" ] || bri factor "$1" "$OUT/factors" --k "$K"

seq 0 $((K * K - 1)) | xargs -P "${JOBS:-2}" -n 1 sh -c '
    row=$(($1 / K)) col=$(($1 % K))
    [ -e "$OUT/$row-$col.h5" ] ||
        bri block "$OUT/factors" --k "$K" --row $row --col $col --threads 1 --quiet -o "$OUT/$row-$col.h5"
' sh
