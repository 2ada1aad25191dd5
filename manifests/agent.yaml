# Made from chart/ by `npm run manifests`. In your own copy, edit it as you like.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: loopnas-agent
  namespace: loopnas
  labels:
    app.kubernetes.io/name: loopnas
    app.kubernetes.io/component: agent
spec:
  # Replacing an agent disturbs no mounted volume.
  updateStrategy:
    rollingUpdate:
      maxUnavailable: 50%
  selector:
    matchLabels:
      app.kubernetes.io/name: loopnas
      app.kubernetes.io/component: agent
  template:
    metadata:
      annotations:
        kubectl.kubernetes.io/default-container: agent
      labels:
        app.kubernetes.io/name: loopnas
        app.kubernetes.io/component: agent
    spec:
      automountServiceAccountToken: false
      priorityClassName: system-node-critical
      # A CIFS mount dies with the network namespace that it was made in.
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      terminationGracePeriodSeconds: 15
      nodeSelector:
        kubernetes.io/os: linux
      tolerations:
        - operator: Exists
      volumes:
        - name: kubelet
          hostPath:
            path: &kubeletDir '/var/lib/kubelet' # the kubelet's --root-dir
            type: Directory
        # Leads to the host's root. A volume for the plugin directory itself would keep the pod from
        # starting where /usr is read-only.
        - name: proc
          hostPath: { path: /proc, type: Directory }
        # Shares are mounted here, away from any tool that empties the kubelet's directory.
        - name: run
          hostPath: { path: /run/loopnas, type: DirectoryOrCreate }
        - name: dev
          hostPath: { path: /dev }
        - name: tmp
          emptyDir: {}
        # The key to the Secrets that the controller seals. The controller makes it at its first start.
        - name: seal
          secret:
            secretName: loopnas-seal
            defaultMode: 256
      initContainers:
        # Makes the key that signs the agent's status. The controller finds its public half in the pod's
        # status, as this container's termination message.
        - name: make-key
          args: [agent, make-key]
          image: 'loopnas:0.2.0'
          imagePullPolicy: IfNotPresent
          securityContext:
            # Only because SELinux would otherwise log a denial at each start, as Node tries io_uring.
            privileged: true
            readOnlyRootFilesystem: true
          resources:
            requests:
              cpu: 10m
              memory: 112Mi
          volumeMounts:
            - { name: tmp, mountPath: /tmp }
      containers:
        - name: agent
          args:
            - agent
            - --http-port=9762
            - --trim-interval=24h
          env:
            - name: NODE_NAME
              valueFrom: { fieldRef: { fieldPath: spec.nodeName } }
            - name: POD_NAMESPACE
              valueFrom: { fieldRef: { fieldPath: metadata.namespace } }
            - { name: LOOPNAS_KUBELET_DIR, value: *kubeletDir }
            - name: LOOPNAS_PLUGIN_DIR
              value: '/usr/libexec/kubernetes/kubelet-plugins/volume/exec' # the kubelet's --volume-plugin-dir
            - { name: LOOPNAS_HOST_ROOT, value: /host/proc/1/root }
            - { name: LOOPNAS_FLEX, value: 'on' }
            - { name: LOOPNAS_CSI, value: 'on' }
            - { name: LOOPNAS_RESET_FILTER, value: 'on' }
          image: 'loopnas:0.2.0'
          imagePullPolicy: IfNotPresent
          securityContext:
            privileged: true
            readOnlyRootFilesystem: true
          ports:
            - name: http
              containerPort: 9762
          resources:
            requests:
              cpu: 10m
              memory: 112Mi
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
            - { name: kubelet, mountPath: *kubeletDir, mountPropagation: Bidirectional }
            - { name: proc, mountPath: /host/proc, readOnly: true }
            - { name: run, mountPath: /run/loopnas, mountPropagation: Bidirectional }
            - { name: dev, mountPath: /dev }
            - { name: seal, mountPath: /etc/loopnas/seal, readOnly: true }
            - { name: tmp, mountPath: /tmp }
