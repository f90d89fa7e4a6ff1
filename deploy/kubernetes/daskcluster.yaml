# For clusters/kubernetes.yaml. The run folder must be on S3, or under /data here and where ctds runs.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: ctds  # Each run adds an ending of its own, here and in the selector below.
spec:
  worker:
    replicas: 1
    spec:
      securityContext: {fsGroup: 1000}
      containers:
        - name: worker
          image: ctds-dask:0.1.0
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "1", --memory-limit, 4GiB]
          resources:
            requests: {cpu: "1", memory: 4Gi}
            limits: {memory: 4Gi}
          volumeMounts:
            - {name: data, mountPath: /data}
      volumes:
        - name: data
          persistentVolumeClaim: {claimName: ctds-data}
  scheduler:
    spec:
      containers:
        - name: scheduler
          image: ctds-dask:0.1.0
          args: [dask, scheduler]
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            httpGet: {port: http-dashboard, path: /health}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: ctds
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
        - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
