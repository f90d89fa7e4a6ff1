# The nightly pull and run, in one pod. A CronJob that only created a DaskJob would end at once, and
# `Forbid` would then prevent no overlap.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: ctds-nightly
spec:
  schedule: "30 2 * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 5  # A killed pod's lock takes two minutes to lapse, which the first retries do not outlast.
      template:
        spec:
          restartPolicy: Never
          securityContext: {fsGroup: 1000}
          initContainers:
            - name: pull
              image: ctds-dask:0.1.0
              command: [ctds, pull, $(MOVEBANK_STUDY), /data/herd.parquet]
              envFrom:
                - secretRef: {name: movebank}
              volumeMounts:
                - {name: data, mountPath: /data}
          containers:
            - name: run
              image: ctds-dask:0.1.0
              command: [ctds, run, /data/study.yaml, --out, /data/results]
              resources:
                limits: {cpu: "4", memory: 16Gi}
              volumeMounts:
                - {name: data, mountPath: /data}
          volumes:
            - name: data
              persistentVolumeClaim: {claimName: ctds-data}
