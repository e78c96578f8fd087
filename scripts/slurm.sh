#!/bin/sh
# Run the SLURM examples on a real SLURM of one node, in namespaces of its own that have only a loopback network.
# Needs root, Debian's slurm-wlm, munge and iproute2, and on PATH bri and a python with dask-jobqueue.
set -eu
[ "${1:-}" = inside ] || exec unshare --net --uts --pid --fork --kill-child --mount-proc sh "$0" inside
examples=$(cd "$(dirname "$0")/../examples" && pwd)
work=$(mktemp -d)
trap 'rm -r "$work"' EXIT
cd "$work"
hostname localhost
ip link set lo up
ip address add 127.0.0.2/8 dev lo # with 127.0.0.1 alone, getaddrinfo finds no IPv4

mungekey --create --keyfile munge.key
munged --force --key-file "$work/munge.key" --socket "$work/munge" --pid-file "$work/munge.pid" \
    --log-file "$work/munge.log" --seed-file "$work/munge.seed"
export SLURM_CONF="$work/slurm.conf"
cat >slurm.conf <<END
ClusterName=bri
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$work/munge,cred_expire=10
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
SlurmctldLogFile=$work/slurmctld.log
SlurmdLogFile=$work/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=2
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000
PartitionName=normal Nodes=ALL Default=YES State=UP
END
mkdir state spool
slurmctld
slurmd
sleep 2
timeout 20 scontrol ping

await() { # for up to five minutes
    for _ in $(seq 300); do
        "$@" && return
        sleep 1
    done
    tail ./*.log ./*.out
    exit 1
}
idle() { [ "$(sinfo --noheader --format %t)" = idle ] && [ -z "$(squeue --noheader)" ]; }
await idle
bri generate large.h5 --m 11000 --quiet
bri generate small.h5 --m 2000 --quiet

echo "A job that is requeued midway:"
job=$(sbatch --parsable --open-mode append --output requeued.out "$examples/invert_slurm.sh" large.h5 requeued.h5)
await grep -qs "invert, .*% done" requeued.out
scontrol requeue "$job"
await idle
cat requeued.out
grep -q resumed requeued.out
bri verify large.h5 requeued.h5

echo "An array of blocks from one factorization:"
job=$(sbatch --parsable --mem 1G --wrap 'bri factor small.h5 factors --k 2')
sbatch --dependency="afterok:$job" --array=0-3 "$examples/blocks_slurm.sh" factors 2 blocks
await idle
python -c "
import h5py, numpy
numpy.save('joined.npy', numpy.block([[h5py.File(f'blocks/{i}-{j}.h5')['block'][...] for j in (0, 1)] for i in (0, 1)]))"
bri verify small.h5 joined.npy

echo "Workers from dask-jobqueue:"
export DASK_JOBQUEUE__SLURM__INTERFACE=lo
python "$examples/invert_jobqueue.py" small.h5 jobqueue.h5 "$work/scratch"
bri verify small.h5 jobqueue.h5
