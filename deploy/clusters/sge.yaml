# ctds run study.yaml --cluster sge.yaml
kind: sge
workers: {min: 1, max: 50}
memory: 4GB
walltime: 1h
# queue: short
# account: my-project
# interface: ib0
# directives: ["-l h_vmem=8G"]
# setup: ["module load python"]
