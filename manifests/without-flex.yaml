apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: loopnas-agent
  namespace: loopnas
spec:
  template:
    spec:
      volumes:
        - { name: plugins, $patch: delete }
      containers:
        - name: agent
          env:
            - { name: LOOPNAS_FLEX, value: 'off' }
          volumeMounts:
            - { mountPath: /plugins, $patch: delete }
