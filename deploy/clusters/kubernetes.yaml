# Needs the Dask operator, and a kubeconfig that may create and delete DaskClusters.
kind: kubernetes
manifest: ../kubernetes/daskcluster.yaml
workers: {min: 1, max: 50}
# namespace: ecology
