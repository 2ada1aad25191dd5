apiVersion: apps/v1
kind: Deployment
metadata:
  name: loopnas-controller
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "loopnas.labels" "controller" | nindent 4 }}
spec:
  replicas: {{ .Values.controller.replicas }}
  # Its port is the host's, so on a cluster of one node the old pod must go first.
  strategy:
    type: Recreate
  selector:
    matchLabels:
      {{- include "loopnas.labels" "controller" | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "loopnas.labels" "controller" | nindent 8 }}
    spec:
      serviceAccountName: loopnas-controller
      priorityClassName: system-cluster-critical
      {{- include "loopnas.pod" (list . (include "loopnas.controllerValues" . | fromJson)) | nindent 6 }}
      containers:
        - name: controller
          args:
            - controller
            - --http-port={{ .Values.controller.port }}
            - --replace-pods={{ if include "loopnas.replacePods" . }}on{{ else }}off{{ end }}
            {{- range .Values.controller.extraArgs }}
            - {{ . | quote }}
            {{- end }}
          env:
            - name: NODE_NAME
              valueFrom: { fieldRef: { fieldPath: spec.nodeName } }
            - name: POD_NAMESPACE
              valueFrom: { fieldRef: { fieldPath: metadata.namespace } }
            - { name: LOOPNAS_STATUS_DIR, value: /tmp }
            - { name: LOOPNAS_HOST_ROOT, value: /host/proc/1/root }
            - { name: LOOPNAS_MOVER_MEMORY, value: {{ (.Values.mover | default dict).memory | default "1Gi" | quote }} }
          {{- include "loopnas.container" (list . .Values.controller) | nindent 10 }}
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
