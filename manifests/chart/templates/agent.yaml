{{- $flex := include "loopnas.flex" . -}}
{{- if not (or $flex .Values.csi.enabled) }}{{ fail "flex and csi are both off: turn one on" }}{{ end -}}
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: loopnas-agent
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "loopnas.labels" "agent" | nindent 4 }}
spec:
  # Replacing an agent disturbs no mounted volume.
  updateStrategy:
    rollingUpdate:
      maxUnavailable: 50%
  selector:
    matchLabels:
      {{- include "loopnas.labels" "agent" | nindent 6 }}
  template:
    metadata:
      annotations:
        kubectl.kubernetes.io/default-container: agent
      labels:
        {{- include "loopnas.labels" "agent" | nindent 8 }}
    spec:
      automountServiceAccountToken: false
      priorityClassName: system-node-critical
      {{- include "loopnas.pod" (list . .Values.agent) | nindent 6 }}
      volumes:
        - name: kubelet
          hostPath:
            path: &kubeletDir {{ include "loopnas.kubeletDir" . | quote }} # the kubelet's --root-dir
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
            {{- if eq (int .Values.controller.replicas) 0 }}
            optional: true
            {{- end }}
      initContainers:
        # Makes the key that signs the agent's status. The controller finds its public half in the pod's
        # status, as this container's termination message.
        - name: make-key
          args: [agent, make-key]
          image: {{ include "loopnas.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          securityContext:
            # Only because SELinux would otherwise log a denial at each start, as Node tries io_uring.
            privileged: true
            readOnlyRootFilesystem: true
          resources:
            {{- toYaml .Values.agent.resources | nindent 12 }}
          volumeMounts:
            - { name: tmp, mountPath: /tmp }
      containers:
        - name: agent
          args:
            - agent
            - --http-port={{ .Values.agent.port }}
            - --trim-interval={{ .Values.agent.trimInterval | default "off" }}
            {{- range .Values.flex.extraDrivers }}
            - --flex-driver={{ . }}
            {{- end }}
            {{- range .Values.agent.extraArgs }}
            - {{ . | quote }}
            {{- end }}
          env:
            - name: NODE_NAME
              valueFrom: { fieldRef: { fieldPath: spec.nodeName } }
            - name: POD_NAMESPACE
              valueFrom: { fieldRef: { fieldPath: metadata.namespace } }
            - { name: LOOPNAS_KUBELET_DIR, value: *kubeletDir }
            - name: LOOPNAS_PLUGIN_DIR
              value: {{ include "loopnas.pluginDir" . | quote }} # the kubelet's --volume-plugin-dir
            - { name: LOOPNAS_HOST_ROOT, value: /host/proc/1/root }
            - { name: LOOPNAS_FLEX, value: {{ if $flex }}'on'{{ else }}'off'{{ end }} }
            - { name: LOOPNAS_CSI, value: {{ if .Values.csi.enabled }}'on'{{ else }}'off'{{ end }} }
            - { name: LOOPNAS_RESET_FILTER, value: {{ if eq (toString .Values.agent.resetFilter) "false" }}'off'{{ else }}'on'{{ end }} }
          {{- include "loopnas.container" (list . .Values.agent) | nindent 10 }}
          volumeMounts:
            - { name: kubelet, mountPath: *kubeletDir, mountPropagation: Bidirectional }
            - { name: proc, mountPath: /host/proc, readOnly: true }
            - { name: run, mountPath: /run/loopnas, mountPropagation: Bidirectional }
            - { name: dev, mountPath: /dev }
            - { name: seal, mountPath: /etc/loopnas/seal, readOnly: true }
            - { name: tmp, mountPath: /tmp }
