# Made from chart/ by `npm run manifests`. In your own copy, edit it as you like.
apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata:
  name: loopnas
spec:
  # The SMB server keeps a volume to one node, with no help from an attacher.
  attachRequired: false
  podInfoOnMount: false
  volumeLifecycleModes: [Persistent]
