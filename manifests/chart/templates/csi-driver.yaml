{{- if .Values.csi.enabled -}}
apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata:
  name: loopnas
spec:
  # The SMB server keeps a volume to one node, with no help from an attacher.
  attachRequired: false
  podInfoOnMount: false
  # Each minute or so the kubelet then brings the agent the Secret, which may have a new password.
  requiresRepublish: true
  {{- /* This field cannot be changed, so a CSIDriver that exists keeps what it has. */}}
  {{- $existing := lookup "storage.k8s.io/v1" "CSIDriver" "" "loopnas" }}
  volumeLifecycleModes: [{{ dig "spec" "volumeLifecycleModes" (list "Persistent" "Ephemeral") $existing | join ", " }}]
  {{- if semverCompare ">=1.27.0-0" .Capabilities.KubeVersion.Version }}
  # Remove this before Kubernetes 1.25, which does not know it.
  seLinuxMount: true
  {{- end }}
{{- end }}
