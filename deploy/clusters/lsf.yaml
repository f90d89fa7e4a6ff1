# ctds run study.yaml --cluster lsf.yaml
kind: lsf
workers: {min: 1, max: 50}
memory: 4GB
walltime: 1h
# queue: short
# account: my-project
# interface: ib0
# directives: ["-R select[type==X86_64]"]
# setup: ["module load python"]
