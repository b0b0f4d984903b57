"""Runs spread over several hosts. Start this once on each, with its own process number:

    python examples/multi_host.py 127.0.0.1:8476 2 0 &
    python examples/multi_host.py 127.0.0.1:8476 2 1

The address is that of process 0. On a TPU pod or under Slurm, call `initialize()` bare.
"""

import argparse

import jax

import catcma_jax as cc
from catcma_jax import problems

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("address")
parser.add_argument("processes", type=int)
parser.add_argument("process", type=int)
args = parser.parse_args()
jax.distributed.initialize(
    args.address, args.processes, args.process, coordinator_bind_address=args.address
)

# Every process makes the same call, and gets all the runs back.
result = cc.minimize(*problems.sphere_com(5), key=0, max_evaluations=200, runs=11)
print(f"process {jax.process_index()} of {jax.process_count()}:", result.to_dict()["fitness"])
