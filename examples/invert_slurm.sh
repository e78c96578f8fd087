#!/bin/sh
#SBATCH --cpus-per-task=2
#SBATCH --mem=1G
#SBATCH --requeue
# One inverse as one job. When SLURM requeues it, it continues.
# Usage: sbatch invert_slurm.sh MATRIX OUT [OPTIONS]
exec bri invert "$@" --memory 900M
