#!/bin/sh
# Generate a matrix, invert it, check the inverse, and look at one block.
# Usage: demo.sh [ORDER]
set -eu
work=$(mktemp -d bri-demo-XXXXXX)
trap 'rm -r "$work"' EXIT

bri generate "$work/in.h5" --m "${1:-4000}"
bri invert "$work/in.h5" "$work/out.h5" --k 8
bri verify "$work/in.h5" "$work/out.h5"
bri block "$work/in.h5" --row 2 --col 3 -o "$work/block.h5"
bri info "$work/block.h5"
