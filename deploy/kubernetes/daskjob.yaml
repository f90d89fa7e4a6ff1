# One run on a cluster of its own. Needs the Dask operator, and a ReadWriteMany claim named ctds-data.
# Start it with `kubectl create -f`, which refuses a name that is taken. `kubectl apply` would start nothing.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: ctds-run  # Also in the selector below. At most 53 characters.
spec:
  job:
    spec:
      restartPolicy: Never
      securityContext: {fsGroup: 1000}
      containers:
        - name: job
          image: ctds-dask:0.1.0
          # The operator sets the variable, and starts this pod together with the scheduler's. With a cluster
          # file, ctds keeps trying the scheduler for as long as `wait`.
          command:
            - sh
            - -ec
            - |
              cat > /tmp/cluster.yaml <<'END'
              kind: scheduler
              address: ${DASK_SCHEDULER_ADDRESS}
              wait: 15min
              END
              exec ctds run /data/study.yaml --out /data/results --cluster /tmp/cluster.yaml
          volumeMounts:
            - {name: data, mountPath: /data}
      volumes:
        - name: data
          persistentVolumeClaim: {claimName: ctds-data}
  cluster:
    spec:
      worker:
        replicas: 8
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
            dask.org/cluster-name: ctds-run
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
            - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
