apiVersion: v1
kind: Namespace
metadata:
  name: loopnas
  labels:
    # Mounting takes a privileged container.
    pod-security.kubernetes.io/enforce: privileged
