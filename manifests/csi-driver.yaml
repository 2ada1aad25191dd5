# Made from chart/ by `npm run manifests`. In your own copy, edit it as you like.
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
  volumeLifecycleModes: [Persistent, Ephemeral]
  # Remove this before Kubernetes 1.25, which does not know it.
  seLinuxMount: true
