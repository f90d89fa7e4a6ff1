# ctds run study.yaml --cluster slurm.yaml
kind: slurm
workers: {min: 1, max: 50}
memory: 4GB
walltime: 1h
# queue: short
# account: my-project
# interface: ib0
# directives: ["--qos=normal"]
# setup: ["module load python"]
