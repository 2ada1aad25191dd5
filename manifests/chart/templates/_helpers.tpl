{{- define "loopnas.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{- define "loopnas.kubeletDir" -}}
{{- $presets := dict "k0s" "/var/lib/k0s/kubelet" "microk8s" "/var/snap/microk8s/common/var/lib/kubelet" -}}
{{ .Values.kubeletDir | default (get $presets .Values.distribution) | default "/var/lib/kubelet" }}
{{- end }}

{{- define "loopnas.pluginDir" -}}
{{- $presets := dict "k0s" "/usr/libexec/k0s/kubelet-plugins/volume/exec" "rke2" "/var/lib/kubelet/volumeplugins" -}}
{{ .Values.pluginDir | default (get $presets .Values.distribution) | default "/usr/libexec/kubernetes/kubelet-plugins/volume/exec" }}
{{- end }}

{{/* "true", or nothing. */}}
{{- define "loopnas.flex" -}}
{{ if and .Values.flex.enabled (ne .Values.distribution "talos") }}true{{ end }}
{{- end }}

{{/* "true", or nothing. An upgrade with --reuse-values has no such value. */}}
{{- define "loopnas.replacePods" -}}
{{ if and (ne (toString .Values.controller.replacePods) "false") (not (has "--replace-pods=off" .Values.controller.extraArgs)) }}true{{ end }}
{{- end }}

{{/* The controller's values. It leaves a dead node soon, so that it can take other pods from there. */}}
{{- define "loopnas.controllerValues" -}}
{{- $values := deepCopy .Values.controller }}
{{- $own := $values.tolerations | default list }}
{{- $key := "node.kubernetes.io/unreachable" }}
{{- if and (include "loopnas.replacePods" .) (not (contains $key (toJson $own))) }}
{{- $_ := set $values "tolerations" (prepend $own (dict "key" $key "operator" "Exists" "effect" "NoExecute" "tolerationSeconds" 20)) }}
{{- end }}
{{- toJson $values }}
{{- end }}

{{/* Advice on the choice of plugin for this cluster, or nothing. */}}
{{- define "loopnas.pluginAdvice" -}}
{{- if and .Values.csi.enabled (semverCompare "<1.29.0-0" .Capabilities.KubeVersion.Version) -}}
CSI needs Kubernetes 1.29 or later, and this is {{ .Capabilities.KubeVersion.Version }}: leave volumePlugin at flex, and set csi.enabled=false.
{{- end }}
{{- end }}

{{- define "loopnas.labels" -}}
app.kubernetes.io/name: loopnas
app.kubernetes.io/component: {{ . }}
{{- end }}

{{/* What both pods have in common. Takes the root context and the workload's values. */}}
{{- define "loopnas.pod" -}}
{{- $root := index . 0 }}
{{- $workload := index . 1 -}}
# A CIFS mount dies with the network namespace that it was made in.
hostNetwork: true
dnsPolicy: ClusterFirstWithHostNet
terminationGracePeriodSeconds: 15
nodeSelector:
  {{- toYaml (merge (dict "kubernetes.io/os" "linux") $workload.nodeSelector) | nindent 2 }}
{{- with $workload.tolerations }}
tolerations:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- with $root.Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ . | quote }}
  {{- end }}
{{- end }}
{{- end }}

{{- define "loopnas.container" -}}
{{- $root := index . 0 }}
{{- $workload := index . 1 -}}
image: {{ include "loopnas.image" $root | quote }}
imagePullPolicy: {{ $root.Values.image.pullPolicy }}
securityContext:
  privileged: true
  readOnlyRootFilesystem: true
ports:
  - name: http
    containerPort: {{ $workload.port }}
resources:
  {{- toYaml $workload.resources | nindent 2 }}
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
{{- end }}
