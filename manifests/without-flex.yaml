apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: loopnas-agent
  namespace: loopnas
spec:
  template:
    spec:
      containers:
        - name: agent
          env:
            - { name: LOOPNAS_FLEX, value: 'off' }
