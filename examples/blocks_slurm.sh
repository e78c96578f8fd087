#!/bin/sh
#SBATCH --cpus-per-task=2
#SBATCH --mem=1G
#SBATCH --requeue
# One block of the inverse for each task of a SLURM array. The array has K×K tasks.
#
# With no scratch disk:
#   sbatch --array=0-15 blocks_slurm.sh in.h5 4 blocks --method bri
# Factoring once, which is far less work:
#   job=$(sbatch --parsable --wrap 'bri factor in.h5 factors --k 8')
#   sbatch --dependency=afterok:$job --array=0-63 blocks_slurm.sh factors 8 blocks
set -eu
matrix=$1 k=$2 out=$3
shift 3
row=$((SLURM_ARRAY_TASK_ID / k)) col=$((SLURM_ARRAY_TASK_ID % k))
mkdir -p "$out"

[ -e "$out/$row-$col.h5" ] ||
    exec bri block "$matrix" --k "$k" --row $row --col $col --memory 900M -o "$out/$row-$col.h5" "$@"
