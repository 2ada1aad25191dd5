{{- $credentials := .Values.credentials }}
{{- if and $credentials.existingSecret $credentials.username }}{{ fail "set credentials.existingSecret or credentials.username, not both" }}{{ end }}
{{- $secretName := $credentials.existingSecret | default (ternary "loopnas-credentials" "" (ne $credentials.username "")) }}
{{- if $credentials.username }}
apiVersion: v1
kind: Secret
metadata:
  name: {{ $secretName }}
  namespace: {{ .Release.Namespace }}
  annotations:
    # PVs name this Secret, and they outlive the release.
    helm.sh/resource-policy: keep
type: loopnas/smb
data:
  username: {{ $credentials.username | b64enc | quote }}
  password: {{ $credentials.password | b64enc | quote }}
  {{- with $credentials.domain }}
  domain: {{ . | b64enc | quote }}
  {{- end }}
{{- end }}
{{- range .Values.classes }}
{{- $defaults := dict "source" .source }}
{{- if not (include "loopnas.flex" $) }}{{ $_ := set $defaults "volumePlugin" "csi" }}{{ end }}
{{- if and $secretName (not (regexMatch "(?i)secret-?name" (keys (.parameters | default dict) | join " "))) }}
{{- $_ := merge $defaults (dict "secretName" $secretName "secretNamespace" $.Release.Namespace) }}
{{- end }}
{{- /* A class's parameters cannot change, so one that exists without a namespace stays so. */}}
{{- $keys := keys (.parameters | default dict) | join " " | lower | splitList " " }}
{{- $existing := lookup "storage.k8s.io/v1" "StorageClass" "" .name }}
{{- if and (has "secretname" $keys) (not (has "secretnamespace" $keys)) (ne $.Release.Namespace "loopnas") (or (not $existing) (hasKey $existing.parameters "secretNamespace")) }}
{{- $_ := set $defaults "secretNamespace" $.Release.Namespace }}
{{- end }}
---
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: {{ .name | quote }}
  {{- if .default }}
  annotations:
    storageclass.kubernetes.io/is-default-class: 'true'
  {{- end }}
provisioner: loopnas
allowVolumeExpansion: true
reclaimPolicy: {{ .reclaimPolicy | default "Delete" }}
volumeBindingMode: {{ .volumeBindingMode | default "Immediate" }}
{{- with .mountOptions }}
mountOptions:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- with .allowedTopologies }}
allowedTopologies:
  {{- toYaml . | nindent 2 }}
{{- end }}
parameters:
  {{- toYaml (merge (deepCopy (.parameters | default dict)) $defaults) | nindent 2 }}
{{- end }}
