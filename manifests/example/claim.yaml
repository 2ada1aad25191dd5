apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: hello
spec:
  storageClassName: loopnas
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 10Gi
