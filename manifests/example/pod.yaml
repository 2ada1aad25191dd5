apiVersion: v1
kind: Pod
metadata:
  name: hello
spec:
  terminationGracePeriodSeconds: 1
  securityContext:
    runAsUser: 1000
  containers:
    - name: hello
      image: busybox
      command: [sh, -c, 'date >> /data/starts && cat /data/starts && df -h /data && exec sleep 86400']
      volumeMounts:
        - { name: data, mountPath: /data }
  volumes:
    - name: data
      persistentVolumeClaim:
        claimName: hello
