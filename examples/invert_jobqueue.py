"""An inverse on Dask workers that SLURM starts: invert_jobqueue.py MATRIX OUT SHARED_SCRATCH [JOBS]"""

import subprocess
import sys

from dask_jobqueue import SLURMCluster

if __name__ == "__main__":
    matrix, out, scratch, jobs = [*sys.argv[1:], "2"][:4]
    with SLURMCluster(cores=1, processes=1, memory="1GiB", walltime="12:00:00") as cluster:
        cluster.scale(jobs=int(jobs))
        cluster.wait_for_workers(int(jobs))
        options = ["--scheduler", cluster.scheduler_address, "--scratch", scratch, "--memory", "500M"]
        subprocess.run(["bri", "invert", matrix, out, *options], check=True)
