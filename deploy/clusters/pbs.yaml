# ctds run study.yaml --cluster pbs.yaml
kind: pbs
workers: {min: 1, max: 50}
memory: 4GB
walltime: 1h
# queue: short
# account: my-project
# interface: ib0
# directives: ["-m n"]
# setup: ["module load python"]
