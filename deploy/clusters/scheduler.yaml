kind: scheduler
address: ${DASK_SCHEDULER_ADDRESS}
# For an address that starts with tls://
# tls: {ca: ca.pem, cert: client.pem, key: client.key}
