# Made from chart/ by `npm run manifests`. In your own copy, edit it as you like.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: loopnas-controller
  namespace: loopnas
  labels:
    app.kubernetes.io/name: loopnas
    app.kubernetes.io/component: controller
spec:
  replicas: 1
  # Its port is the host's, so on a cluster of one node the old pod must go first.
  strategy:
    type: Recreate
  selector:
    matchLabels:
      app.kubernetes.io/name: loopnas
      app.kubernetes.io/component: controller
  template:
    metadata:
      labels:
        app.kubernetes.io/name: loopnas
        app.kubernetes.io/component: controller
    spec:
      serviceAccountName: loopnas-controller
      priorityClassName: system-cluster-critical
      # A CIFS mount dies with the network namespace that it was made in.
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      terminationGracePeriodSeconds: 15
      nodeSelector:
        kubernetes.io/os: linux
      tolerations:
        - effect: NoExecute
          key: node.kubernetes.io/unreachable
          operator: Exists
          tolerationSeconds: 20
      containers:
        - name: controller
          args:
            - controller
            - --http-port=9761
            - --replace-pods=on
          env:
            - name: NODE_NAME
              valueFrom: { fieldRef: { fieldPath: spec.nodeName } }
            - name: POD_NAMESPACE
              valueFrom: { fieldRef: { fieldPath: metadata.namespace } }
            - { name: LOOPNAS_STATUS_DIR, value: /tmp }
            - { name: LOOPNAS_HOST_ROOT, value: /host/proc/1/root }
            - { name: LOOPNAS_MOVER_MEMORY, value: '1Gi' }
          image: 'loopnas:0.2.0'
          imagePullPolicy: IfNotPresent
          securityContext:
            privileged: true
            readOnlyRootFilesystem: true
          ports:
            - name: http
              containerPort: 9761
          resources:
            requests:
              cpu: 10m
              memory: 160Mi
          # Neither probe looks at a share: a restart would not bring one back.
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 20
            timeoutSeconds: 10
            failureThreshold: 15
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 5
            timeoutSeconds: 5
          volumeMounts:
            - { name: tmp, mountPath: /tmp }
            - { name: dev, mountPath: /dev }
            - { name: proc, mountPath: /host/proc, readOnly: true }
      volumes:
        - name: tmp
          emptyDir: {}
        # For the loop device of `loopnas fsck`.
        - name: dev
          hostPath: { path: /dev }
        # Leads to the host's root, where the kernel looks for Kerberos tickets.
        - name: proc
          hostPath: { path: /proc, type: Directory }
