# The address and the login come from Dask's own configuration, as on a JupyterHub.
kind: gateway
workers: {min: 1, max: 50}
# address: https://gateway.example.org
# options: {worker_memory: 4}
